"""The Pyomo solver "sipp". This module is light, since Pyomo's own command imports it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo
from pyomo.opt import (
    OptSolver,
    ProblemSense,
    Solution,
    SolutionStatus,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from pysmpec.basics.errors import DataError, did_you_mean
from pysmpec.basics.status import Status
from pysmpec.basics.versions import __version__
from pysmpec.followers.block import owner_of
from pysmpec.problem import Problem

if TYPE_CHECKING:
    from pysmpec.results.result import Result

_ENDINGS = {
    Status.CONVERGED: (SolverStatus.ok, TerminationCondition.locallyOptimal),
    Status.INFEASIBLE: (SolverStatus.warning, TerminationCondition.infeasible),
    Status.UNBOUNDED: (SolverStatus.warning, TerminationCondition.unbounded),
    Status.ITERATION_LIMIT: (SolverStatus.warning, TerminationCondition.maxIterations),
    Status.TIME_LIMIT: (SolverStatus.warning, TerminationCondition.maxTimeLimit),
    Status.INTERRUPTED: (SolverStatus.warning, TerminationCondition.userInterrupt),
    Status.FAILED: (SolverStatus.warning, TerminationCondition.solverFailure),
}
_OURS = ("engine", "gap", "schedule", "tolerance", "starts", "seed")
#: Pyomo's command passes these to every solver. They concern files, and we write none.
_ABOUT_FILES = ("keepfiles", "symbolic_solver_labels", "file_determinism", "report_timing")


@pyo.SolverFactory.register("sipp", doc="Smoothing implicit programming with penalization")
class Sipp(OptSolver):
    """Solves any Pyomo model with Complementarity components."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments | {"type": "sipp"})

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split("."))

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        timelimit: float | None = None,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        **others: Any,
    ) -> SolverResults:
        """``options`` go to Ipopt. The ``others`` may be those of ``pysmpec.solve`` in _OURS."""
        from pysmpec.results.progress import line_of
        from pysmpec.solving import solve

        for name in others.keys() - {*_OURS, *_ABOUT_FILES}:
            known = (*_OURS, "tee", "load_solutions", "timelimit", "options")
            raise DataError(f"The solver 'sipp' takes no {name!r}.{did_you_mean(name, known)}")
        given = {**self.options, **self._options_string_to_dict(options_string), **(options or {})}
        limit = given.pop("timelimit", None)
        # Pyomo's command can pass nothing but options, and Ipopt has none of these names.
        others = {name: given.pop(name) for name in ("engine", "gap") if name in given} | others
        result = solve(
            Problem(model, None, None),
            time_limit=timelimit or limit or None,
            progress=(lambda row: print(line_of(row))) if tee else False,
            ipopt_options={name: value for name, value in given.items() if value is not None},
            **{name: others[name] for name in _OURS if name in others},
        )
        if tee:
            print(result.message)
        results = _results(result, model)
        _attach_solution(results, result, model)
        if load_solutions:
            model.model().solutions.load_from(results, select=None)  # Pyomo's command reads it.
            results.solution.clear()
            result.load(model.model())
        return results


def _results(result: Result, model: Any) -> SolverResults:
    results = SolverResults()
    solver, problem = results.solver, results.problem
    solver.name, solver.message, solver.wallclock_time = "sipp", result.message, result.seconds
    solver.status, solver.termination_condition = _ENDINGS[result.status]
    if _is_optimal(result):
        solver.termination_condition = TerminationCondition.optimal
    problem.name, problem.number_of_variables = model.name, len(result.leader)
    if (objective := _objective(model)) is not None:
        problem.number_of_objectives = 1
        problem.sense = (
            ProblemSense.minimize if objective.is_minimizing() else ProblemSense.maximize
        )
        ends = ("upper_bound", "lower_bound")[:: 1 if objective.is_minimizing() else -1]
        if result.residual <= result.options["tolerance"]:
            setattr(problem, ends[0], result.objective)
        setattr(problem, ends[1], result.bound)
    return results


def _is_optimal(result: Result) -> bool:
    return (result.engine, result.status) == ("global", Status.CONVERGED)


def _attach_solution(results: SolverResults, result: Result, model: Any) -> None:
    """Leave the values in the results, for ``model.solutions.load_from``."""
    solution, symbols, values = Solution(), pyo.SymbolMap(), result.leader
    is_solved = result.status == Status.CONVERGED
    solution.status = SolutionStatus.locallyOptimal if is_solved else SolutionStatus.stoppedByLimit
    if _is_optimal(result):
        solution.status, solution.gap = SolutionStatus.optimal, result.gap
    for variable in model.model().component_data_objects(pyo.Var, descend_into=pyo.Block):
        value = values.get(variable.name)
        if not variable.fixed and value is not None and value == value:  # It is not NaN.
            symbols.addSymbol(variable, variable.name)
            solution.variable[variable.name] = {"Value": value}
    if (objective := _objective(model)) is not None:
        symbols.addSymbol(objective, objective.name)
        solution.objective[objective.name] = {"Value": result.objective}
    results.solution.insert(solution)
    results._smap = symbols


def _objective(model: Any) -> Any:
    objectives = model.component_data_objects(pyo.Objective, active=True)
    return next((each for each in objectives if owner_of(each) is None), None)
