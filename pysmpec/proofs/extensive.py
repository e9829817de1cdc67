"""Bounds any problem by its extensive form: in HiGHS where that is linear, and else in SCIP."""

import numpy as np

from pysmpec import scip
from pysmpec.basics.errors import ModelError, listing
from pysmpec.basics.status import Status
from pysmpec.basics.tree import Outcome
from pysmpec.equilibria.response import Responder
from pysmpec.mixed.formulation import Formulation
from pysmpec.mixed.hull import with_hulls
from pysmpec.program.blocks import Anatomy
from pysmpec.program.instance import Instance
from pysmpec.program.program import Program
from pysmpec.proofs.fritz_john import with_fritz_john
from pysmpec.proofs.ledger import Ledger
from pysmpec.run import Run

_TOLERANCES = (1e-7, 1e-9)


class ByExtensiveForm:
    method = "branch and bound on the extensive form"

    @staticmethod
    def refusal(anatomy: Anatomy) -> str | None:
        return None

    @staticmethod
    def prove(run: Run, responder: Responder, ledger: Ledger) -> bool:
        anatomy, clock = responder.anatomy, run.clock
        instance, forth, back = with_fritz_john(anatomy.instance)
        form = _formulated(instance)
        plain = mixed = form.extensive(instance)

        def incumbent(size: int) -> np.ndarray | None:
            if not ledger.best.is_feasible:
                return None
            known = form.columns(instance, forth(ledger.best.point))
            return np.pad(known, (0, size - len(known)), constant_values=np.nan)

        if (
            ledger.best.status == Status.UNBOUNDED
            and (far := incumbent(len(plain.cost))) is not None
        ):
            ledger.is_unbounded = plain.on_vertex(far)[0] == Status.UNBOUNDED
            if ledger.is_unbounded:
                return True
        if not instance.has_recourse:
            mixed = with_hulls(plain, form, instance, anatomy.blocks, clock)
        # Where a violation buys its square root, the solver's tolerance alone can hold a gap open.
        for tolerance in _TOLERANCES:
            limits = ledger.limits._replace(tolerance=tolerance)
            outcome = mixed.solve(clock, limits, incumbent(len(mixed.cost)))
            ledger.raise_to(outcome.bound)
            if np.isfinite(outcome.x).all():
                status, x = plain.on_vertex(outcome.x[: len(plain.cost)])
                is_agreed = outcome.status == ledger.best.status == Status.UNBOUNDED
                ledger.propose(back(form.point(x, len(instance))), plain.cost @ x)
                is_endless = status == Status.UNBOUNDED or (is_agreed and plain.curved is not None)
                ledger.is_unbounded = is_endless and ledger.best.is_feasible
            if ledger.is_closed or outcome.status != Status.CONVERGED:
                break
        if not (ledger.is_closed or ledger.is_unbounded):
            is_loosened = instance is not anatomy.instance
            ledger.notes.append(_obstacle(anatomy.program, outcome, is_loosened))
            clock.check()
        return True


def _formulated(instance: Instance) -> Formulation:
    """Refuses what no solver can bound."""
    form = Formulation(instance.program, instance.data[0])
    if not form.is_linear:
        scip.require('For this problem, engine="global"')
        if name := form.unknown_function:
            raise ModelError(
                f'engine="global" cannot bound {name} of a variable. Write it with binary '
                "variables, pairs, powers, exp, log, sin or cos; or use the default engine."
            )
    return form


def _obstacle(program: Program, outcome: Outcome, is_loosened: bool) -> str:
    (lower, upper), (status, _, bound) = program.box, outcome
    if status == Status.FAILED:
        return "The solver of the extensive form failed numerically, so nothing is proven."
    if bound == -np.inf and (loose := program.variables[np.isinf(upper - lower)].names):
        return f"No finite bound was found. Finite bounds on {listing(loose)} may help."
    if status == Status.CONVERGED and is_loosened:
        return (
            "The bound may rest on a decision that leaves a Follower no interior (Slater's "
            "condition). Keep the leader's variables away from there, or use linear constraints."
        )
    if status == Status.CONVERGED:
        return "The rest of the gap lies within the solver's own tolerances. Allow a larger gap."
    return "The gap is still open."
