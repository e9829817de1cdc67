"""Runs Ipopt through whichever back end is installed, and hides their quirks."""

import importlib
import importlib.util
import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pysmpec.backends.ipopt import log, turns
from pysmpec.backends.ipopt.nlp import BackEnd, BadOption, Bounds, Iterate, Nlp, lagrangian_gradient
from pysmpec.core.clock import Clock
from pysmpec.core.errors import DataError, logger
from pysmpec.core.pyomo_options import as_number
from pysmpec.core.status import Status

#: A scaled variable this large has diverged.
DIVERGED = 1e10

_DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # Else a stray ipopt.opt in the working folder wins.
    "check_derivatives_for_naninf": "yes",  # MUMPS can crash on a NaN.
    "diverging_iterates_tol": DIVERGED,
    "mumps_pivot_order": 0,  # AMD: quicker here than MUMPS's own choice, and repeatable.
    "kappa_d": 0.1,  # Else the barrier drives a variable that costs nothing out to 1e5.
    "honor_original_bounds": "yes",
    # Ipopt's own limits for success allow violations of 1e-4 and 1e-2.
    "constr_viol_tol": 1e-9,
    "acceptable_constr_viol_tol": 1e-7,
}
_STATUS = {
    "Solve_Succeeded": Status.CONVERGED,
    "Solved_To_Acceptable_Level": Status.CONVERGED,
    "Search_Direction_Becomes_Too_Small": Status.CONVERGED,
    "Feasible_Point_Found": Status.CONVERGED,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Diverging_Iterates": Status.UNBOUNDED,
    "Maximum_Iterations_Exceeded": Status.ITERATION_LIMIT,
    "Maximum_CpuTime_Exceeded": Status.TIME_LIMIT,
    "Maximum_WallTime_Exceeded": Status.TIME_LIMIT,
}


class NlpOutcome(NamedTuple):
    iterate: Iterate
    status: Status  #: Ipopt's word on its own problem; never the last word on the user's.
    iterations: int


def back_end() -> str:
    """The back end in use: PYSMPEC_IPOPT if it is set, else cyipopt where it can be imported."""
    name = os.environ.get("PYSMPEC_IPOPT")
    if name == "casadi":
        return name
    if name and not (name == "cyipopt" and _has_cyipopt()):
        raise DataError(f"PYSMPEC_IPOPT is {name!r}; set it to 'casadi' or a working 'cyipopt'.")
    return "cyipopt" if _has_cyipopt() else "casadi"


@cache
def _has_cyipopt() -> bool:
    if not importlib.util.find_spec("cyipopt"):
        return False
    try:
        importlib.import_module("cyipopt")
    except Exception as error:  # A missing library, or a build for another NumPy.
        logger.warning(
            f"cyipopt is installed, but cannot be imported ({error}). The Ipopt inside CasADi "
            "takes its place. Set PYSMPEC_IPOPT=casadi to choose that without this warning."
        )
        return False
    return True


def warm(barrier: float) -> dict[str, Any]:
    """The options that keep Ipopt near a start and its multipliers."""
    pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
    return {"warm_start_init_point": "yes", "mu_init": barrier} | {
        f"warm_start_{push}": min(barrier, 1e-3) for push in pushes
    }


class Ipopt:
    """Ipopt under one solve's clock and the user's options, which override ours."""

    def __init__(self, clock: Clock, overrides: Mapping[str, Any]) -> None:
        self.clock = clock
        self._overrides = dict(overrides)
        self._back_end = back_end()
        self._run: BackEnd = importlib.import_module(
            f"pysmpec.backends.ipopt.with_{self._back_end}"
        ).run

    def single_threaded(self) -> AbstractContextManager[Any]:
        """On matrices this small, the threads of BLAS only spin, and they change the rounding.

        It also takes this thread's turn at CasADi, where that is needed.
        """
        return turns.single_threaded(self._back_end)

    def minimise(
        self, nlp: Nlp, bounds: Bounds, start: Iterate, options: Mapping[str, Any]
    ) -> NlpOutcome:
        free = bounds.lower < bounds.upper
        if (bounds.lower > bounds.upper).any() or (bounds.row_lower > bounds.row_upper).any():
            return NlpOutcome(start, Status.INFEASIBLE, 0)
        if not free.any():
            return _without_freedom(nlp, bounds, start)
        guarded = _Guarded(nlp, len(start.x), len(start.rows))
        entries = len(start.x) + len(nlp.jacobian_pattern[0]) + len(nlp.hessian_pattern[0])
        effort, iterations = 4e-4 + 5e-7 * entries, -1
        spend = guarded.guard(self.clock.spend, ())
        self.clock.spend(3 * effort)

        def stop() -> bool:
            nonlocal iterations
            iterations += 1
            spend(effort)
            return guarded.error is not None or self.clock.expired

        bounds = _widened(bounds, int(free.sum()))
        try:
            with log.kept(_DEFAULTS | dict(options) | self._overrides) as given, turns.IPOPT:
                settings = {name: _plain(name, value) for name, value in given.items()}
                iterate, name = self._run(guarded, bounds, start, settings, stop)
            if name == "Invalid_Option":
                raise BadOption(str(self._overrides))
        except BadOption as error:
            raise DataError(
                f"Ipopt refused an option ({error}). Check its name and value in Ipopt's manual."
            ) from None
        if guarded.error is not None:
            raise guarded.error
        if name == "Invalid_Number_Detected" or not np.isfinite(iterate.x).all():
            iterate = start
        status = Status.TIME_LIMIT if self.clock.expired else _STATUS.get(name, Status.FAILED)
        is_doubtful = status == Status.CONVERGED and name != "Solve_Succeeded"
        if name == "Solved_To_Acceptable_Level" and "acceptable_obj_change_tol" in options:
            is_doubtful = False  # The caller asked for just that.
        if is_doubtful and not _is_stationary(nlp, iterate, free):
            status = Status.FAILED
        return NlpOutcome(iterate, status, max(iterations, 0))


def _plain(name: str, value: Any) -> Any:
    """An option's value as the back ends take it. Text such as "1e-8" is a number."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool):
        return "yes" if value else "no"
    return str(value) if name == "option_file_name" else as_number(value)


def _is_stationary(nlp: Nlp, iterate: Iterate, free: np.ndarray) -> bool:
    """Steps also become tiny against the edge of where the problem is defined."""
    residuals = lagrangian_gradient(nlp, iterate.x, iterate.rows) + iterate.bounds
    return bool(abs(residuals[free]).max() <= 1e-4 * max(abs(iterate.bounds[free]).max(), 1))


def _without_freedom(nlp: Nlp, bounds: Bounds, start: Iterate) -> NlpOutcome:
    rows = nlp.constraints(bounds.lower)
    holds = np.all((bounds.row_lower - 1e-9 <= rows) & (rows <= bounds.row_upper + 1e-9))
    status = Status.CONVERGED if holds else Status.INFEASIBLE
    defined = np.isfinite(nlp.objective(bounds.lower))
    return NlpOutcome(
        start._replace(x=bounds.lower.copy()), status if defined else Status.FAILED, 0
    )


def _widened(bounds: Bounds, free: int) -> Bounds:
    """Ipopt refuses more equations than variables, and ignores the objective at as many.

    Such equations are often redundant, so they become very thin ranges.
    """
    equal = bounds.row_lower == bounds.row_upper
    if equal.sum() < free:
        return bounds
    margin = 1e-12 * equal
    return bounds._replace(row_lower=bounds.row_lower - margin, row_upper=bounds.row_upper + margin)


class _Guarded:
    """Keeps an exception raised in a callback, which both back ends would swallow.

    Other threads may take their turn in Ipopt while a callback runs.
    """

    def __init__(self, nlp: Nlp, variables: int, rows: int) -> None:
        self.error: BaseException | None = None
        self.jacobian_pattern, self.hessian_pattern = nlp.jacobian_pattern, nlp.hessian_pattern
        self.objective = self.guard(nlp.objective, ())
        self.gradient = self.guard(nlp.gradient, variables)
        self.constraints = self.guard(nlp.constraints, rows)
        self.jacobian = self.guard(nlp.jacobian, len(nlp.jacobian_pattern[0]))
        self.hessian = self.guard(nlp.hessian, len(nlp.hessian_pattern[0]))

    def guard(self, function: Callable[..., Any], shape: Any) -> Any:
        def guarded(*arguments: Any) -> Any:
            try:
                if self.error is None:
                    return turns.outside_ipopt(function, *arguments)
            except BaseException as error:
                self.error = error
            return np.full(shape, np.nan)

        return guarded
