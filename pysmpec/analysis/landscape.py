"""The leader's objective over a grid of one or two of its variables."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from pysmpec.core.clock import Clock
from pysmpec.core.errors import DataError, ModelError, listing
from pysmpec.core.factored import blank
from pysmpec.core.options import Options
from pysmpec.modelling.lowering import Lowering
from pysmpec.modelling.stochastic import variables_in
from pysmpec.problem import Problem, read
from pysmpec.program.blocks import Structure
from pysmpec.program.instance import Point
from pysmpec.program.reformulations import rewritten
from pysmpec.program.reformulations.scaling import scaled
from pysmpec.program.run import Run
from pysmpec.results.decisions import point_of
from pysmpec.results.result import Result
from pysmpec.search.plan import oracle_for

_MOST_SCENARIOS = 1024


def evaluate_many(
    problem: Problem, result: Result, over: Sequence[Any] | None, points: int | None
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each axis by name, and the objective on their grid: NaN where the decision is infeasible.

    The other variables that are decided first stay at the result's values.
    """
    lowering = Lowering(read(problem))
    declared, program = lowering.model.structure, lowering.program
    names = program.variables.names[: program.first_stage]
    chosen = (
        declared.leader
        if over is None
        else variables_in(declared.template.model, [getattr(v, "name", v) for v in over], "over")
    )
    wanted = [v.name for v in chosen if over is not None or v.name in names]
    if not 1 <= len(wanted) <= 2:
        raise DataError(f"Choose one or two of {listing(names)}, as in over={list(names[:1])}.")
    if strangers := [name for name in wanted if name not in names]:
        raise ModelError(
            f"{listing(strangers)} is not decided first. Choose from {listing(names)}."
        )

    centre = point_of(lowering, result, is_whole=True).first_stage
    places = list(map(names.index, wanted))
    axes, points = {}, points or (301 if len(wanted) == 1 else 61)
    for name, k in zip(wanted, places, strict=True):
        reach, (lower, upper) = max(abs(centre[k]), 1), (end[k] for end in program.box)
        ends = np.where(
            np.isfinite([lower, upper]), [lower, upper], centre[k] + np.array([-reach, reach])
        )
        axes[name] = np.linspace(ends[0], ends[1], points)
        if name in program.integers:
            axes[name] = np.unique(np.clip(axes[name].round(), np.ceil(ends[0]), np.floor(ends[1])))
    sample = lowering.instance.sample(_MOST_SCENARIOS, 0)
    steps = rewritten(sample)
    instance, run, heights = scaled(steps.instance), Run(Options(), Clock()), []
    structure = Structure(instance)
    oracle = oracle_for(run, structure)
    with run.ipopt.single_threaded():
        for values in product(*axes.values()):
            centre[places] = values
            point = instance.converted(
                steps.forth(Point(centre, blank(len(sample), program.per_scenario))), steps.instance
            )
            found = oracle.evaluate(point.first_stage)
            heights.append(found.measure.objective if found.is_feasible else np.nan)
    return axes, instance.program.objective_unit * np.reshape(
        heights, list(map(len, axes.values()))
    )
