"""Bounds any problem by its extensive form: in HiGHS where that is linear, and else in SCIP.

SCIP gets each pair as a special ordered set of type 1 (Beale and Tomlin, 1970), and a small block
gets the convex hull of its branches (Balas, 1998).
"""

import numpy as np

from pysmpec.backends.limits import Outcome
from pysmpec.core.errors import ModelError, listing
from pysmpec.core.notes import Code, Notes, note
from pysmpec.core.status import Status
from pysmpec.program.blocks import Structure
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.program.extensive.fritz_john import with_fritz_john
from pysmpec.program.extensive.hull import with_hulls
from pysmpec.program.instance import Instance
from pysmpec.program.program import Program
from pysmpec.program.reformulations.means import as_means
from pysmpec.search.bounds.prover import Prover

_TOLERANCE, _FINE_TOLERANCE, _MOST_SOLVES = 1e-7, 1e-9, 4


class ByExtensiveForm(Prover):
    method = "branch and bound on the extensive form"

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        return None

    def prove(self) -> bool:
        run, oracle, incumbent = self._run, self._oracle, self._incumbent
        structure, clock = oracle.structure, run.clock
        means = as_means(structure.instance)
        instance, forth, back = means.then(with_fritz_john(means.instance))
        form = _formulated(instance)
        plain = form.extensive(instance)

        def warm_start(size: int) -> np.ndarray | None:
            if not incumbent.leading.is_feasible:
                return None
            known = form.columns(instance, forth(incumbent.leading.point))
            return np.pad(known, (0, size - len(known)), constant_values=np.nan)

        def is_unbounded() -> bool:
            known = warm_start(len(plain.cost))
            incumbent.has_ray = known is not None and plain.has_ray(known)
            return incumbent.has_ray

        if is_unbounded():
            return True
        blocks = () if instance.has_recourse else structure.blocks
        whole, is_covered = with_hulls(plain, form, instance, blocks, clock)
        # The hulls alone suit HiGHS, which is far quicker. They imply the pairs, but along a ray.
        is_linear = is_covered and whole.curved is None
        mixed = whole._replace(pairs=whole.pairs[:0]) if is_linear else whole
        limits = self._limits._replace(tolerance=_TOLERANCE)
        for _ in range(_MOST_SOLVES):
            outcome = mixed.solve(clock, limits, warm_start(len(mixed.cost)))
            before = incumbent.cost
            self._raise_bound(outcome.bound)
            if np.isfinite(outcome.x).all():
                x = plain.on_vertex(outcome.x[: len(plain.cost)])[1]
                self.propose(back(form.point(x, len(instance))), plain.cost @ x)
            if (incumbent.cost < before and is_unbounded()) or incumbent.is_closed:
                return True
            if mixed is not whole and not clock.expired:
                mixed = whole
            elif limits.nodes:
                break
            elif outcome.status == Status.CONVERGED and limits.tolerance == _TOLERANCE:
                # Where a violation buys its square root, the tolerance alone holds a gap open.
                limits = limits._replace(tolerance=_FINE_TOLERANCE)
            elif outcome.status != Status.UNBOUNDED or incumbent.leading.status == Status.UNBOUNDED:
                break
        is_loosened = instance is not means.instance
        incumbent.notes += _obstacle(structure.program, outcome, is_loosened)
        clock.check()
        return True


def _formulated(instance: Instance) -> Formulation:
    """Refuses what no solver can bound."""
    form = Formulation(instance.program, instance.data[0])
    if name := form.unknown_function:
        raise ModelError(
            f'engine="global" cannot bound {name} of a variable. Write it with binary '
            "variables, pairs, powers, exp, log, sin or cos; or use the default engine."
        )
    return form


def _obstacle(program: Program, outcome: Outcome, is_loosened: bool) -> Notes:
    (lower, upper), (status, _, bound) = program.box, outcome
    if status == Status.FAILED:
        return note(Code.BOUND_FAILED)
    if bound == -np.inf and (loose := program.variables[np.isinf(upper - lower)].names):
        return note(Code.BOUND_INFINITE, listing(loose))
    if status == Status.CONVERGED:
        return note(Code.BOUND_WITHOUT_SLATER if is_loosened else Code.GAP_WITHIN_TOLERANCE)
    return note(Code.GAP_OPEN)
