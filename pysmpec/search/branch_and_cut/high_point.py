"""The high-point relaxation: the extensive form, with integer followers who need not be optimal."""

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, depends, is_affine
from pysmpec.backends.linear import Range
from pysmpec.backends.mip import Mixed
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.program.extensive.fritz_john import with_fritz_john
from pysmpec.program.instance import Instance
from pysmpec.program.integer_followers import high_point, integer_followers, ratios, with_rows
from pysmpec.program.reformulations.means import as_means
from pysmpec.program.residuals import tabulator
from pysmpec.program.single_level.terms import at_zero
from pysmpec.program.single_level.value_function import ValueFunction
from pysmpec.program.vector import Vector


class HighPoint:
    """Each scenario has a column for each follower's cost, which the cuts hold down."""

    def __init__(self, instance: Instance, functions: list[ValueFunction], box: Range) -> None:
        self.functions, self._box, self._original = functions, box, instance.program
        program = high_point(instance.program) or instance.program
        costs = Vector.numbered(ca.SX.sym("cost", len(functions)), "follower's cost")
        stated = column(each.follower.cost / each.unit for each in functions)
        has_cuts = all(each.has_cuts for each in functions)
        ratio = _opposition(instance.with_program(program), stated) if has_cuts else None
        #: Whether the leader opposes the followers, and needs nothing of them but their costs.
        self.is_projected = ratio is not None
        if ratio is not None:
            symbols = program.per_scenario_symbols
            program = with_rows(program, ~depends(program.rows.values, symbols))
            program = replace(
                program.reordered(np.arange(program.first_stage), program.first_stage),
                objective=at_zero(program.objective, symbols) + ca.dot(ca.DM(ratio), costs.values),
            )
        else:
            definitions = replace(costs, values=costs.values - stated)
            program = replace(program, equalities=Vector.joined([program.equalities, definitions]))
        means = as_means(
            replace(instance, program=replace(program.with_per_scenario(costs), tie_break=None))
        )
        self.instance = means.then(with_fritz_john(means.instance)).instance
        self.form = Formulation(self.instance.program, instance.data[0])
        self.cost_columns = self._columns(costs.names)  #: With a row for each scenario.

    @classmethod
    def of(cls, instance: Instance, box: Range) -> "HighPoint | None":
        """None if a follower is not linear in the decision, or SCIP lacks a function."""
        found = [ValueFunction.of(instance, f, box) for f in integer_followers(instance.program)]
        relaxation = cls(instance, list(filter(None, found)), box) if all(found) else None
        return None if relaxation is None or relaxation.form.unknown_function else relaxation

    @cached_property
    def mixed(self) -> Mixed:
        mixed = self.form.extensive(self.instance)
        for end, own in zip(mixed.bounds, self._box, strict=True):
            end[: len(own)] = own
        return mixed

    def holding(self, answers: np.ndarray) -> Mixed:
        """With the followers' answers fixed. Just the integers are, if the decision moves rows."""
        program, (lower, upper) = self._original, map(np.array, self.mixed.bounds)
        own = np.concatenate([each.follower.columns for each in self.functions])
        if any(len(each.linking) for each in self.functions):
            own = own[program.integrality[program.first_stage + own] > 0]
        places = self._columns(program.variables[program.first_stage + own].names)
        lower[places] = upper[places] = answers[:, own]
        return self.mixed._replace(bounds=(lower, upper))

    def _columns(self, names: tuple[str, ...]) -> np.ndarray:
        places = {name: j for j, name in enumerate(self.form.program.variables.names)}
        own = np.array([places[name] for name in names])
        return own + self.form.width * np.arange(len(self.instance))[:, None]


def _opposition(instance: Instance, costs: ca.SX) -> np.ndarray | None:
    """The negative multiple of each follower's cost that the leader's is, if there is no more."""
    program, followers = instance.program, integer_followers(instance.program)
    symbols, rows = program.per_scenario_symbols, sum(len(each.rows) for each in followers)
    is_all = sum(len(each.columns) for each in followers) == program.per_scenario
    is_all &= depends(program.rows.values, symbols).sum() == rows and not len(program.g)
    if not is_all or program.holds or not is_affine(program.objective, symbols):
        return None
    slopes = column(ca.gradient(each, symbols) for each in (program.objective, ca.sum1(costs)))
    decision = program.variables[: program.first_stage].values
    if not is_affine(slopes, decision):
        return None
    table, zeros = tabulator(program, slopes), np.zeros((len(instance), program.per_scenario))
    probes = 1 + np.random.default_rng(0).random((2, program.first_stage))
    leaders, own = np.split(np.vstack([table(zeros, x, instance.data) for x in probes]), 2, axis=1)
    found = [
        ratios(*(t[:, f.columns].reshape(1, -1) for t in (leaders, own)))[0] for f in followers
    ]
    return np.array(found) if np.less(found, 0).all() else None
