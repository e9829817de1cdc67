"""Reads the linear programs that Followers state, and how the leader's objective bears on each."""

from __future__ import annotations

from enum import IntEnum
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pysmpec.backends.algebra import column, constant, depends, is_affine, pick
from pysmpec.backends.kernel.tabulator import Tabulator
from pysmpec.core.threads import slices
from pysmpec.program.instance import Instance
from pysmpec.program.single_level.terms import Terms, at_zero, sums

_ENTRIES, _PROBED = 2**20, 256


class Relation(IntEnum):
    """Of the leader's objective to a follower's, from the easiest to the hardest."""

    NONE = 0
    ALIGNED = 1
    OPPOSED = 2
    GENERAL = 3

    @property
    def description(self) -> str:
        return (
            "a two-stage program, with no follower",
            "a two-stage program, as the follower's objective is the leader's",
            "interdiction (min-max): the follower's objective is the opposite of the leader's, "
            "so its dual gives a two-stage program",
            "a general bilevel program: the follower's primal and dual constraints, "
            "tied by strong duality",
        )[self]


class LinearFollowers:
    """Each minimises ``costs @ y`` over ``rows >= 0``, or ``== 0``.

    A *part* is a set of their variables that none of their rows ties to the rest. Columns are
    places among the per-scenario variables, and rows among all the program's.
    """

    def __init__(self, instance: Instance) -> None:
        program = self.program = instance.program
        self.instance, later = instance, slice(program.first_stage, None)
        is_own = np.array([each.is_optimiser for each in program.owner[later]], dtype=bool)
        conditions = program.condition_rows
        conditions = conditions[[each.is_optimiser for each in program.row_owner[conditions]]]
        self.columns = np.flatnonzero(is_own & program.is_primal[later])
        self.multipliers = np.flatnonzero(is_own & ~program.is_primal[later])
        self.rows = conditions[program.is_primal_row[conditions]]
        self.dual_rows = conditions[~program.is_primal_row[conditions]]
        self.is_equality = self.rows >= 2 * len(program.g)
        self.symbols = pick(program.per_scenario_symbols, self.columns)
        self._holds = program.incidence.tocsr()

    @classmethod
    def of(cls, instance: Instance) -> LinearFollowers | None:
        """None unless all is linear once the decision is given, and linear in that too."""
        program = instance.program
        if instance.has_recourse or program.holds or program.tie_break is not None:
            return None
        if len(program.follower_costs):
            return None
        if len(program.g) and not instance.has_roles:  # All its variables are first-stage.
            return None
        if not is_affine(program.objective, program.per_scenario_symbols):
            return None
        followers = cls(instance)
        if not followers._are_linear_programs():
            return None
        outputs = column([program.objective, program.rows.values])
        return None if Terms.of(outputs, instance) is None else followers

    @property
    def relation(self) -> Relation:
        return Relation(self.relations.max(initial=Relation.NONE))

    @cached_property
    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        """The part of each of the ``columns``, and of each of the ``rows``."""
        links = self._holds[self.rows][:, self.columns]
        graph = sparse.block_array([[None, links.T], [links, None]])
        labels = connected_components(graph, directed=False)[1]
        return labels[: len(self.columns)], labels[len(self.columns) :]

    @cached_property
    def costs(self) -> ca.SX:
        """In the followers' own units. Stationarity is the cost where the multipliers are zero."""
        program, pairs, rows = self.program, len(self.program.g), self.program.rows
        stationarity = at_zero(pick(rows.values, self.dual_rows), program.per_scenario_symbols)
        is_side, own = self.dual_rows < 2 * pairs, self._stationary_columns
        others = np.where(is_side, self.partners(self.dual_rows), len(rows) + own)
        variables = program.variables[program.first_stage + self.columns]
        factors = column([rows.values * constant(rows.units), variables.values * variables.units])
        factors = pick(factors, others) * constant(rows.units[self.dual_rows] * (own >= 0))
        return column([ca.gradient(ca.dot(stationarity, factors), self.symbols)])

    @cached_property
    def leaders_costs(self) -> ca.SX:
        return column([ca.gradient(self.program.objective, self.symbols)])

    @cached_property
    def shows_prices(self) -> bool:
        """Whether the leader's objective or constraints hold any of the multipliers."""
        multipliers = pick(self.program.per_scenario_symbols, self.multipliers)
        is_priced = depends(self.program.objective, multipliers).any()
        return bool(is_priced or self._is_constrained[self.multipliers].any())

    @cached_property
    def relations(self) -> np.ndarray:
        """For each part."""
        labels, count = self.parts[0], np.concatenate(self.parts).max(initial=-1) + 1
        # A variable that its bounds fix has no stationarity, and its cost is a constant.
        is_free = np.isin(np.arange(len(labels)), self._stationary_columns)
        total = sums(labels, count).T * is_free[:, None]
        misses, signs = np.zeros(len(labels), bool), np.zeros((2, count), bool)
        for own, leaders in map(
            self._probed_costs, slices(len(self.instance), 1 + _ENTRIES // (1 + len(labels)))
        ):
            norms = (own**2).sum(axis=0) @ total
            ratios = (own * leaders).sum(axis=0) @ total / np.where(norms, norms, 1)
            misses |= (abs(leaders - ratios[:, labels] * own) > 1e-9 * abs(leaders)).any(
                axis=(0, 1)
            )
            signs |= [(ratios > 0).any(axis=0), (ratios < 0).any(axis=0)]
        is_general = (misses @ total > 0) | signs.all(axis=0) | self.shows_prices
        is_general[labels[self._is_constrained[self.columns]]] = True
        kinds = [(total.sum(axis=0) == 0) & (not self.shows_prices), is_general, signs[1]]
        relations = [Relation.NONE, Relation.GENERAL, Relation.OPPOSED]
        return np.select(kinds, relations, Relation.ALIGNED)

    @cached_property
    def cost_units(self) -> np.ndarray:
        """For each part, a unit in which its costs are at most about one."""
        units, (own, _) = np.zeros(len(self.relations)), self._probed_costs(slice(_PROBED))
        np.maximum.at(units, self.parts[0], abs(own).mean(axis=(0, 1)))
        return np.where(units > 0, units, 1)

    def partners(self, sides: np.ndarray) -> np.ndarray:
        """The other side of each one's pair."""
        pairs = len(self.program.g)
        return np.where(sides < pairs, sides + pairs, sides - pairs)

    def _probed_costs(self, scenarios: slice) -> list[np.ndarray]:
        """The followers' and the leader's, at two random decisions."""
        program, data = self.program, self.instance.data[scenarios]
        points = 1 + np.random.default_rng(0).random((2, program.first_stage))
        tables = [self._both_costs(data[:, :0], x, data) for x in points]
        return np.split(np.array(tables), 2, axis=2)

    @cached_property
    def _both_costs(self) -> Tabulator:
        x, nothing = self.program.variables[: self.program.first_stage].values, column([])
        return Tabulator(nothing, x, self.program.data, column([self.costs, self.leaders_costs]))

    @cached_property
    def _stationary_columns(self) -> np.ndarray:
        """For each dual row, the one of the ``columns`` whose stationarity it is; or else -1."""
        program = self.program
        names = program.variables[program.first_stage + self.columns].names
        places = {name: k for k, name in enumerate(names)}
        components = (program.origins[program.rows.names[k]].component for k in self.dual_rows)
        return np.array([places.get(each, -1) for each in components], dtype=int)

    @cached_property
    def _is_constrained(self) -> np.ndarray:
        """The per-scenario variables that a row or a bound of the leader's holds."""
        program, later = self.program, slice(self.program.first_stage, None)
        others = np.setdiff1d(np.arange(len(program.rows)), np.r_[self.rows, self.dual_rows])
        is_bounded = np.isfinite(program.lower[later]) | np.isfinite(program.upper[later])
        return (self._holds[others].sum(axis=0) > 0) | is_bounded

    def _are_linear_programs(self) -> bool:
        """Whether all pairs are theirs, and each Follower sees nothing but the decision."""
        program, both = self.program, np.r_[self.rows, self.dual_rows]
        if np.sum(both < 2 * len(program.g)) < 2 * len(program.g):
            return False
        at, by = self._holds[both].nonzero()
        at, by = both[at], program.first_stage + by
        is_alike = program.is_primal_row[at] == program.is_primal[by]
        return bool(is_alike.all() and (program.row_owner[at] == program.owner[by]).all())
