"""Says why a first stage and its recourse have no equilibrium, by Farkas' certificate."""

import numpy as np

from pysmpec.backends import highs
from pysmpec.backends.algebra import JUMPS, passes_through, pick
from pysmpec.core.status import Status
from pysmpec.equilibria.faults import followers_fault
from pysmpec.equilibria.stages.arrowhead import StackedRows
from pysmpec.program.curvature import has_varying_gradient
from pysmpec.program.instance import Instance
from pysmpec.program.run import Fault, Run
from pysmpec.program.stages import Stages

_NOISE = 1e-9


def conflict(run: Run, stages: Stages, instance: Instance, decision: np.ndarray) -> Fault | None:
    """Among the affine ones of the followers' conditions, in all these scenarios together. Any
    equilibrium would meet them, so that is a proof."""
    program, later, count = stages.instance.program, stages.later.program, len(instance)
    rows, symbols = program.rows.values, program.per_scenario_symbols
    is_curved = has_varying_gradient(rows, symbols, symbols) | passes_through(rows, symbols, JUMPS)
    kept = program.condition_rows[~is_curved[program.condition_rows]]
    is_early = np.r_[stages.is_early_pair, stages.is_early_pair, stages.is_early_equality][kept]
    shared, own = kept[is_early], kept[~is_early]
    stacked = StackedRows(later, pick(rows, shared), pick(rows, own))
    places, scenarios = np.r_[shared, np.tile(own, count)], stacked.scenarios(count)

    origin = np.pad(decision, (0, len(stages.early) + count * later.per_scenario))
    constants, is_side = stacked.values(instance, origin), places < 2 * len(program.g)
    matrix = stacked.slopes(instance, origin)[:, len(decision) :]
    run.clock.spend(1e-2 + 1e-5 * len(origin))
    simplex, ends = highs.Simplex(matrix), (-constants, np.where(is_side, np.inf, -constants))
    if simplex.minimise(np.zeros(matrix.shape[1]), ends).status != Status.INFEASIBLE:
        return None
    if (weights := simplex.dual_ray()) is None or not weights.any():
        return None
    weights = -np.sign(weights @ constants) * weights / abs(weights).max()
    weights[abs(weights) < _NOISE] = 0
    cancels = (abs(weights @ matrix) <= _NOISE * (1 + abs(weights) @ abs(matrix))).all()
    # A decision at which the rows can be met to the tolerance is not refuted.
    allowed = run.options.tolerance * abs(weights) @ np.minimum(1 / program.rows.units[places], 1)
    if not cancels or (weights[is_side] < 0).any() or weights @ constants >= -allowed:
        return None
    # The rows that do most to make the sum negative come first.
    order = np.flatnonzero(weights)
    order = order[np.argsort((weights * constants)[order].round(12), kind="stable")]
    scenario = next((int(each) for each in scenarios[order] if each >= 0), 0)
    names = {k: program.rows.names[k] for k in places[order].tolist()}
    return followers_fault(program, len(program.g), scenario, names)
