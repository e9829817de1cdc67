"""Says where an answer rests on which of several equilibria the followers choose."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pysmpec.backends.algebra import column
from pysmpec.core.clock import Stop
from pysmpec.core.notes import Code, has, note
from pysmpec.core.status import Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.program.blocks import Kind, Structure
from pysmpec.program.instance import Point
from pysmpec.program.reformulations.pessimism import adverse
from pysmpec.program.residuals import ResidualCheck, tabulator
from pysmpec.program.run import Evaluation, Run
from pysmpec.search.protocol import Answer

#: A pessimist's search needs the exact facets at which its cost jumps.
NEEDS_DEFAULTS = (
    'With ties="worst", leave engine and schedule at their defaults: in an extensive form '
    "the leader would pick the equilibrium."
)
NEEDS_REGIONS = (
    'With ties="worst", solve needs affine followers wherever they may tie, and no integer '
    "or nonlinear block beside them. Solve the problem without it, and test that decision "
    'with evaluate(problem, result, ties="worst").'
)
_SCANNED, _TESTED, _BUDGET = 4096, 16, 1.0
_MOST_INTEGERS = 200  # A larger follower would take far more than that budget to solve again.


def with_note_on_ties(run: Run, answer: Answer) -> Answer:
    """Say that an optimist's answer could be worse, or what fails for a pessimist."""
    if (structure := answer.structure) is None:
        return answer
    instance, program, found = structure.instance, structure.program, answer.best
    notes = found.notes
    if program.tie_break is not None:
        notes = tuple(each for each in notes if each.code != Code.OPTIMISTIC)
        if found.status == Status.INFEASIBLE and program.holds and not found.fault:
            held = ResidualCheck(program).held(instance, found.point)
            worst = min(program.holds, key=lambda each: each.margin(held, instance.probabilities))
            if -1e20 < worst.margin(held, instance.probabilities) < 0:
                notes += note(Code.FAILS_FOR_PESSIMIST, worst.name)
    elif found.status == Status.CONVERGED and not has(notes, Code.OPTIMISTIC):
        with suppress(Stop), run.clock.budget(_BUDGET):
            notes += note(Code.OPTIMISTIC, when=_could_be_worse(run, structure, found))
    return answer._replace(best=replace(found, notes=notes))


def _could_be_worse(run: Run, structure: Structure, found: Evaluation) -> bool:
    """In a few scenarios. Newton's method tells of a nonlinear monotone block's ties by itself."""
    instance, program, x = structure.instance, structure.program, found.point.first_stage
    blocks = [b for b in structure.blocks if b.may_tie and not b.has_second_stage]
    blocks = [
        b
        for b in blocks
        if b.kind in (Kind.GENERAL, Kind.INTEGER) or (b.form and not b.is_too_varied)
    ]
    blocks = [b for b in blocks if np.count_nonzero(b.part.integrality) <= _MOST_INTEGERS]
    if not (blocks and instance.has_roles):
        return False
    which = np.arange(len(instance))[:: -(-len(instance) // _SCANNED)]
    if all(each.is_monotone for each in blocks):  # At a tie's vertex, some pair is biactive.
        sums = tabulator(program, column(b.part.g.values + b.part.h.values for b in blocks))
        table = sums(found.point.per_scenario[which], x, instance.data[which])
        which = which[(table < 1e-7).any(axis=1)]
        if not len(which):
            return False
    which = which[:: -(-len(which) // _TESTED)]
    sample = instance.subset(which)
    worst_ties = replace(program, holds=(), tie_break=adverse(program, blocks))
    other = structure.opposed(replace(sample, program=worst_ties), blocks)
    solved = Oracle(run, other).solved(x, None, other.instance)
    points = Point(x, found.point.per_scenario[which]), Point(x, solved.per_scenario)
    best, worst = map(partial(ResidualCheck(program).table, sample), points)
    return bool(
        np.any((worst[:, 2] < 1e-6) & (worst[:, 0] > best[:, 0] + 1e-5 * (1 + abs(best[:, 0]))))
    )
