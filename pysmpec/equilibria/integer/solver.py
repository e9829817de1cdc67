"""One mixed-integer program gives each follower's least cost, and a second the leader's choice
among the answers that attain it. With those integers fixed, the rest is a block like any other."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import (
    column,
    constant,
    depends,
    derivative,
    incidence,
    is_affine,
    pick,
)
from pysmpec.core.factored import Factor
from pysmpec.core.notes import Code, merged, note
from pysmpec.core.status import Status
from pysmpec.core.threads import slices
from pysmpec.equilibria.integer.parametric_mip import ParametricMip
from pysmpec.equilibria.nlp.solver import TieBreaker
from pysmpec.equilibria.solver import BlockResponse, Feature, Grade
from pysmpec.program.blocks import Block, Kind, Structure
from pysmpec.program.curvature import has_varying_gradient
from pysmpec.program.instance import Instance
from pysmpec.program.integer_followers import (
    IntegerFollower,
    alone,
    as_data,
    high_point,
    integer_followers,
    ratios,
    with_rows,
)
from pysmpec.program.program import Program
from pysmpec.program.residuals import tabulator
from pysmpec.program.run import Fault, Run
from pysmpec.program.vector import Vector

#: Relative to the terms of a follower's cost; and to the decision's part in them, which may cancel.
_TIE, _ROUNDING = 1e-11, 1e-13
#: Where ties are listed, their answers hold about so many integers in all, within a range.
_LISTED_INTEGERS, _LISTED = 1000, (2, 64)
_GUIDANCE = 1e-6  # The weight of the leader's cost beside the followers'.
_ENTRIES = 2**21
_GRADES = {
    Status.CONVERGED: Grade.FEASIBLE,
    Status.INFEASIBLE: Grade.INFEASIBLE,
    Status.UNBOUNDED: Grade.UNBOUNDED,
}


class IntegerFollowers:
    name, engine = "a mixed-integer program for each follower, and one for its ties", "implicit"
    #: The Oracle's class, which sets this, since it imports every solver.
    nested: ClassVar[Callable[[Run, Structure], Any]]

    def __init__(self, run: Run, structure: Structure, block: Block) -> None:
        self._run, self._per_scenario, self._whole = run, block.per_scenario, structure.instance
        program = self._program = structure.program.within(block.per_scenario)
        followers = self._followers = integer_followers(program)
        self._own = [ParametricMip(run, alone(program, each)) for each in followers]
        self._columns = np.concatenate([each.columns for each in followers])
        self._integers = self._columns[program.integrality[program.first_stage + self._columns] > 0]
        outputs = column([program.objective, program.rows.values, *(f.cost for f in followers)])
        self._seen = np.flatnonzero(incidence(outputs, program.data).sum(axis=0))
        slopes = column([ca.gradient(program.objective, program.per_scenario_symbols)])
        self._slopes = tabulator(program, pick(slopes, self._columns))

        self._allowances = tabulator(program, column(_allowance(program, f) for f in followers))

        relaxed = high_point(program)
        self._is_linear = (
            relaxed is not None
            and not len(relaxed.g)
            and is_affine(
                column([relaxed.objective, relaxed.rows.values]), relaxed.per_scenario_symbols
            )
        )
        tied = relaxed if relaxed is not None and self._is_linear else self._linearised()
        #: Whether the leader cares for one follower through its objective alone.
        self._is_plain = self._is_linear and len(followers) == 1
        self._is_plain &= (len(tied.rows), tied.per_scenario) == (
            len(followers[0].rows),
            len(self._columns),
        )
        places = {name: j for j, name in enumerate(program.variables.names[program.first_stage :])}
        self._tied_columns = [places[name] for name in tied.variables.names[tied.first_stage :]]
        most = ca.SX.sym("most", len(followers))
        tied = replace(tied, data=column([tied.data, most])).with_inequalities(
            Vector.numbered(most - column(each.cost for each in followers), "optimality")
        )
        self._ties = ParametricMip(run, as_data(tied, np.arange(tied.first_stage)))

    @staticmethod
    def provides(block: Block) -> Feature:
        return Feature.EXACT | Feature.COMPLETE | Feature.OPTIMAL

    @staticmethod
    def refusal(structure: Structure, block: Block) -> str | None:
        return None if block.kind == Kind.INTEGER else "no follower in it has integer variables"

    def solve(
        self, instance: Instance, first_stage: np.ndarray, guess: np.ndarray | None
    ) -> BlockResponse:
        _, firsts, places = np.unique(
            instance.data[:, self._seen], axis=0, return_index=True, return_inverse=True
        )
        size = 1 + _ENTRIES // (8 * len(self._program.rows) + len(self._per_scenario))
        chunks = [firsts[each] for each in slices(len(firsts), size)]
        part = instance.with_program(self._program)
        found = [self._response(part.subset(each), first_stage) for each in chunks]
        faults = [
            each.fault._replace(scenario=int(own[each.fault.scenario]))
            for each, own in zip(found, chunks, strict=True)
            if each.fault
        ]
        return BlockResponse(
            Factor(
                self._per_scenario,
                np.vstack([each.values.parameters for each in found])[places.ravel()],
            ),
            np.concatenate([each.grades for each in found])[places.ravel()],
            merged(each.notes for each in found),
            min(faults, default=None),
            frozenset().union(*(each.proven for each in found)),
        )

    def _response(self, part: Instance, x: np.ndarray) -> BlockResponse:
        count, decision, faults = len(part), np.tile(x, (len(part), 1)), list[Fault]()
        data, values = np.c_[part.data, decision], np.full((count, len(self._per_scenario)), np.nan)
        grades, least = np.full(count, Grade.FEASIBLE), np.empty((count, len(self._own)))
        costs = np.zeros(values.shape)
        for k, (follower, mip) in enumerate(zip(self._followers, self._own, strict=True)):
            own, statuses = mip.solve(data)
            own[statuses != Status.CONVERGED] = np.nan
            values[:, follower.columns], costs[:, follower.columns] = own, mip.costs(data)
            least[:, k] = (own * costs[:, follower.columns]).sum(axis=1)
            grades[(statuses != Status.CONVERGED) & (grades == Grade.FEASIBLE)] = Grade.FAILED
            for status, why in (
                (Status.INFEASIBLE, f"no whole values meet the constraints of {follower.name!r}"),
                (Status.UNBOUNDED, f"{follower.name!r} gains without limit"),
            ):
                if (has := statuses == status).any():
                    grades[has] = Grade.INFEASIBLE
                    faults.append(Fault(int(has.argmax()), f"A follower is {status}", why))
        response = BlockResponse(Factor(self._per_scenario, values), grades)
        response = response._replace(
            fault=min(faults, default=None), proven=frozenset([Grade.INFEASIBLE])
        )
        if not len(rows := np.flatnonzero(grades == Grade.FEASIBLE)):
            return response
        allowances = self._allowances(values, x, part.data)
        part, data = part.subset(rows), np.c_[part.data, least + allowances, decision][rows]
        costs = costs[np.ix_(rows, self._columns)]
        if not self._is_linear:
            ends = self._by_listing(part, x, data, values[rows], costs)
        else:
            own, marks = values[rows], grades[rows]
            is_open = np.full(len(rows), True)
            if self._is_plain:  # An ally or an opponent does not care how a tie is broken.
                multiples = ratios(self._slopes(np.zeros(own.shape), x, part.data), costs)
                is_open = ~(abs(multiples) * allowances[rows, 0] < 1e-9)
            if is_open.any():
                places = np.ix_(is_open, self._tied_columns)
                best, statuses = self._ties.solve(data[is_open], own[places])
                own[places] = np.where(np.isnan(best), own[places], best)
                marks[is_open] = [_GRADES.get(each, Grade.FAILED) for each in statuses]
            ends = self._completed(part, x, own)
            marks = np.where(marks == Grade.FEASIBLE, ends.grades, marks)
            ends = ends._replace(grades=marks, proven=frozenset([Grade.UNBOUNDED]))
        values[rows], grades[rows] = ends.values.parameters, ends.grades
        fault = ends.fault and ends.fault._replace(scenario=int(rows[ends.fault.scenario]))
        return response._replace(
            notes=ends.notes, fault=response.fault or fault, proven=response.proven | ends.proven
        )

    def _by_listing(
        self, part: Instance, x: np.ndarray, data: np.ndarray, values: np.ndarray, costs: np.ndarray
    ) -> BlockResponse:
        """Where the leader's part is not linear, as with prices, the ties are tried in turn.
        Each is the one that it likes best to first order, among those that are left."""
        ends = [self._completed(part, x, values)]
        breaker = TieBreaker(self._run, part, x, ends[0].values.parameters)
        rows, grades = np.arange(len(part)), ends[0].grades.copy()
        listed = values[:, None, self._tied_columns]
        for _ in range(int(np.clip(_LISTED_INTEGERS // len(self._integers), *_LISTED))):
            slopes = self._slopes(breaker.per_scenario[rows], x, part.data[rows])
            slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
            # The followers' cost is the same at every tie, and guides HiGHS's branching far better.
            sizes = [abs(each).max(axis=1, keepdims=True) for each in (costs[rows], slopes)]
            weights = np.where(sizes[0] > 0, _GUIDANCE * sizes[0], 1) / np.maximum(sizes[1], 1e-300)
            given, rest = np.split(data[rows], [part.data.shape[1]], axis=1)
            found = self._ties.others(np.c_[given, costs[rows] + weights * slopes, rest], listed)
            grades[rows[[each.status not in _GRADES for each in found]]] = Grade.FAILED
            others = np.array([each.x for each in found])
            is_tied = np.isfinite(others).all(axis=1)
            rows, listed = rows[is_tied], np.concatenate([listed, others[:, None]], axis=1)[is_tied]
            if not len(rows):
                break
            own = values[rows]
            own[:, self._tied_columns] = listed[:, -1]
            ends.append(self._completed(part.subset(rows), x, own))
            breaker.offer(rows, ends[-1].values.parameters)
            is_worse = (ends[-1].grades == Grade.FAILED) | (grades[rows] == Grade.FAILED)
            grades[rows] = np.where(
                is_worse, Grade.FAILED, np.minimum(grades[rows], ends[-1].grades)
            )
        grades[~breaker.is_feasible & (grades == Grade.FEASIBLE)] = Grade.INFEASIBLE
        grades[rows[grades[rows] == Grade.INFEASIBLE]] = Grade.FAILED
        notes = merged(each.notes for each in ends) + note(Code.TIES_UNLISTED, when=len(rows))
        if (fault := ends[0].fault) and breaker.is_feasible[fault.scenario]:
            fault = None
        proven = frozenset().union(*(each.proven for each in ends))
        return BlockResponse(
            Factor(self._per_scenario, breaker.per_scenario), grades, notes, fault, proven
        )

    def _completed(self, part: Instance, x: np.ndarray, values: np.ndarray) -> BlockResponse:
        """With the best continuous variables, duals and second stage for these integers."""
        given, values, grades = values, values.copy(), np.full(len(part), Grade.FEASIBLE)
        response = BlockResponse(Factor(self._per_scenario, values), grades)
        if len(self._integers) == len(self._per_scenario):
            return response
        data = np.c_[part.data, values[:, self._integers]]
        rest = replace(part, program=self._rest.structure.program, data=data)
        solved = self._rest.solved(x, None, rest)
        values[:, np.delete(np.arange(values.shape[1]), self._integers)] = solved.per_scenario
        if others := solved.grades - {Grade.FEASIBLE}:
            is_feasible = TieBreaker(self._run, part, x, values).is_feasible
            # The followers' answers stand, whatever the leader's rows make of them.
            places = np.ix_(~is_feasible, self._columns)
            values[places] = given[places]
            is_sure = max(others) == Grade.INFEASIBLE and Grade.INFEASIBLE in solved.proven
            grades[:] = np.where(
                is_feasible,
                min(*others, Grade.FEASIBLE),
                Grade.INFEASIBLE if is_sure else Grade.FAILED,
            )
        return response._replace(notes=solved.notes, fault=solved.fault, proven=solved.proven)

    @cached_property
    def _rest(self) -> Any:
        """The oracle of the block, with the followers' integers as more data."""
        program, whole = self._program, self._whole
        places = program.first_stage + self._integers
        rest = replace(as_data(program, places), follower_costs=Vector.of([]))
        rest = with_rows(
            rest,
            depends(rest.rows.values, rest.per_scenario_symbols)
            | (np.arange(len(rest.rows)) < 2 * len(rest.g)),
        )
        data = np.c_[whole.data, np.tile(program.integrality[places], (len(whole), 1))]
        return type(self).nested(self._run, Structure(replace(whole.with_program(rest), data=data)))

    def _linearised(self) -> Program:
        """The linear rows in the followers' own variables, with their costs as more data."""
        program, n = self._program, self._program.first_stage
        is_own = np.isin(np.arange(program.per_scenario), self._columns)
        own, others = (pick(program.per_scenario_symbols, k) for k in (self._columns, ~is_own))
        rows, costs = program.rows.values, ca.SX.sym("cost", len(self._columns))
        is_kept = ~depends(rows, others) & ~has_varying_gradient(rows, own, own)
        kept = with_rows(program, is_kept, has_pairs=False).reordered(
            np.r_[:n, n + self._columns], n
        )
        return replace(
            kept,
            objective=ca.dot(costs, own),
            objective_unit=1.0,
            data=column([program.data, costs]),
        )


def _allowance(program: Program, follower: IntegerFollower) -> ca.SX:
    """How much more than an answer another may cost, and still tie with it."""
    x, y = program.variables[: program.first_stage].values, follower.symbols
    costs = column([ca.gradient(follower.cost, y)])
    sizes = ca.fabs(y) + constant(program.integrality[program.first_stage + follower.columns])
    rounding = ca.dot(sizes, column([ca.mtimes(ca.fabs(derivative(costs, x)), ca.fabs(x))]))
    return _TIE * ca.dot(ca.fabs(costs), ca.fabs(y)) + _ROUNDING * rounding
