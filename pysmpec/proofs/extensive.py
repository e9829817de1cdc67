"""Bounds any problem by its extensive form: in HiGHS where that is linear, and else in SCIP."""

import numpy as np

from pysmpec import scip
from pysmpec.basics.errors import ModelError, listing
from pysmpec.basics.status import Status
from pysmpec.equilibria.response import Responder
from pysmpec.mixed.formulation import Formulation
from pysmpec.mixed.hull import with_hulls
from pysmpec.program.blocks import Anatomy
from pysmpec.program.program import Program
from pysmpec.proofs.ledger import Ledger
from pysmpec.proofs.qualification import unqualified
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
        instance, program = anatomy.instance, anatomy.program
        form = formulated(anatomy)
        plain = mixed = form.extensive(instance)
        start = form.columns(instance, ledger.best.point) if ledger.best.is_feasible else None
        if ledger.best.status == Status.UNBOUNDED and start is not None:
            ledger.is_unbounded = plain.on_vertex(start)[0] == Status.UNBOUNDED
            if ledger.is_unbounded:
                return True
        doubt = unqualified(instance, clock)
        if not instance.has_recourse:
            mixed = with_hulls(plain, form, instance, anatomy.blocks, clock)
        # Where a violation buys its square root, the solver's tolerance alone can hold a gap open.
        for tolerance in _TOLERANCES:
            limits = ledger.limits._replace(tolerance=tolerance)
            if doubt:
                limits = limits._replace(report=lambda _: None)
            if ledger.best.is_feasible:
                start = np.full(len(mixed.cost), np.nan)
                start[: len(plain.cost)] = form.columns(instance, ledger.best.point)
            outcome = mixed.solve(clock, limits, start)
            ledger.raise_to(-np.inf if doubt else outcome.bound)
            if np.isfinite(outcome.x).all():
                status, x = plain.on_vertex(outcome.x[: len(plain.cost)])
                ledger.propose(form.point(x, len(instance)), plain.cost @ x)
                is_agreed = outcome.status == ledger.best.status == Status.UNBOUNDED
                is_endless = status == Status.UNBOUNDED or (is_agreed and plain.curved is not None)
                ledger.is_unbounded = is_endless and ledger.best.is_feasible
            if doubt or ledger.is_closed or outcome.status != Status.CONVERGED:
                break
        if not (ledger.is_closed or ledger.is_unbounded):
            ledger.notes.append(doubt or _obstacle(program, outcome.status, outcome.bound))
            clock.check()
        return True


def formulated(anatomy: Anatomy) -> Formulation:
    """Refuses what no solver can bound."""
    form = Formulation(anatomy.program, anatomy.instance.data[0])
    if not form.is_linear:
        scip.require('For this problem, engine="global"')
        if name := form.unknown_function:
            raise ModelError(
                f'engine="global" cannot bound {name} of a variable. Write it with binary '
                "variables, pairs, powers, exp, log, sin or cos; or use the default engine."
            )
    return form


def _obstacle(program: Program, status: Status, bound: float) -> str:
    lower, upper = program.box
    if status == Status.FAILED:
        return "The solver of the extensive form failed numerically, so nothing is proven."
    if bound == -np.inf and (loose := program.variables[np.isinf(upper - lower)].names):
        return f"No finite bound was found. Finite bounds on {listing(loose)} may help."
    if status == Status.CONVERGED:
        return "The rest of the gap lies within the solver's own tolerances. Allow a larger gap."
    return "The gap is still open."
