"""Declares a problem: one Pyomo model, its scenarios, and who knows what."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from pysmpec.core.display import Section, Summarised
from pysmpec.core.errors import DataError, ModelError, logger
from pysmpec.core.holds import How
from pysmpec.core.risk import CVaR
from pysmpec.core.threads import UNCOLLECTED
from pysmpec.modelling import extensive_form, stochastic
from pysmpec.modelling.held import by_name
from pysmpec.modelling.overview import overview
from pysmpec.modelling.stochastic import StochasticModel
from pysmpec.modelling.template import require_model
from pysmpec.scenarios import Scenarios
from pysmpec.scenarios.table import gathered, part_of, source_of

if TYPE_CHECKING:
    from pysmpec.results.diagnostics.check import Check


@dataclass(frozen=True, eq=False, repr=False)
class Problem(Summarised):
    """What `wait_and_see`, `here_and_now` and `from_matrices` return.

    It holds your model, not a copy, and reads it afresh at each solve. So changes to Params,
    bounds and fixed variables count.

    Attributes
    ----------
    model
        The Pyomo model of one scenario.
    scenarios
        The values of its uncertain Params.
    risk
        The risk measure, or None for the mean.
    hold, ties
        As given to `wait_and_see`, with each constraint by its name.
    """

    model: Any
    scenarios: Scenarios | None
    leader: tuple[Any, ...] | None
    second_stage: tuple[Any, ...] = ()
    recourse_cost: Any = None
    risk: CVaR | None = None
    _warned: set[str] = field(default_factory=set)
    hold: Mapping[str, How] = field(default_factory=dict, kw_only=True)
    ties: str = field(default="best", kw_only=True)
    first_stage: tuple[Any, ...] = field(default=(), kw_only=True)

    def to_pyomo(self, form: str = "aggregated") -> Any:
        """A new Pyomo model of all the scenarios, with live Complementarity components.

        Wait-and-see gives each scenario its own followers' variables. In here-and-now,
        ``"aggregated"`` shares them, and sums each pair's other side over the scenarios;
        ``"scenario"`` copies them, and holds the copies equal. Components keep their names, and
        what may differ by scenario gains the scenario's name as its first index. Scenarios of
        probability zero are left out.
        """
        return extensive_form.build(read(self), form).model

    def check(self) -> Check:
        """Report sizes, scaling and the methods that will run, and warn of several equilibria."""
        from pysmpec.results.diagnostics.check import check

        return check(previewed(self))

    def _sections(self) -> list[Section]:
        return [overview(previewed(self))]


def wait_and_see(
    model: Any,
    scenarios: Scenarios | None,
    *,
    leader: Iterable[Any],
    first_stage: Iterable[Any] = (),
    second_stage: Iterable[Any] = (),
    risk: CVaR | None = None,
    hold: Mapping[Any, How] | None = None,
    ties: str = "best",
) -> Problem:
    """The leader decides, the scenario is revealed, and then the followers answer.

    Parameters
    ----------
    model
        A Pyomo ConcreteModel of one scenario. It is never changed.
    scenarios
        The values of its uncertain Params, which must be mutable; None if nothing is uncertain.
    leader
        What the leader decides first: Vars, members of Vars, or their names.
    first_stage
        What followers decide after the leader and before the scenario is known: whole Followers,
        Vars, members of Vars, or their names. Their other variables are recourse.
    second_stage
        What the leader decides after seeing the scenario. Any other variable is a follower's.
    risk
        A `CVaR`. By default the leader optimises the mean.
    hold
        For each Constraint, or name of one, that need not hold in every scenario: `Mean`, `Chance`
        or `CVaR`. An indexed Constraint is held member by member.
    ties
        Where the followers have several equilibria, ``"best"`` counts the one that the leader likes
        best. With ``"worst"`` the leader optimises against the worst, and its constraints hold in
        all of them.

    Raises
    ------
    ModelError, DataError
        If the model or the scenarios cannot be used. The message names the cause and the remedy.
    """
    roles = listed(leader), listed(second_stage), None, risk
    held, early = by_name(model, hold), listed(first_stage)
    return declared(Problem(model, scenarios, *roles, hold=held, ties=ties, first_stage=early))


def here_and_now(
    model: Any,
    scenarios: Scenarios | None,
    *,
    leader: Iterable[Any],
    recourse_cost: float | Mapping[Any, Any],
    risk: CVaR | None = None,
    hold: Mapping[Any, How] | None = None,
) -> Problem:
    """The leader and the followers all decide first, and the leader pays for the shortfall.

    In each scenario, a pair ``0 <= y ⊥ F >= 0`` becomes ``0 <= y ⊥ F + z >= 0`` with a recourse
    ``z >= 0``. The other arguments are those of `wait_and_see`.

    Parameters
    ----------
    recourse_cost
        The price of a unit of recourse: a positive number, or a mapping from a Complementarity's
        name to a number or to ``{index: number}``. It is added when minimising, and subtracted
        when maximising.
    """
    if recourse_cost is None:
        raise DataError("recourse_cost must be a positive number; got None.")
    if isinstance(recourse_cost, Mapping):
        recourse_cost = {getattr(k, "name", k): copy.copy(v) for k, v in recourse_cost.items()}
    roles = listed(leader), (), recourse_cost, risk
    return declared(Problem(model, scenarios, *roles, hold=by_name(model, hold)))


def declared(problem: Problem) -> Problem:
    """The problem, once it has been checked."""
    require_model(problem.model)
    if problem.leader is not None and problem.model.parent_block() is not None:
        raise ModelError(f"{problem.model.name!r} is a Block. Pass the whole model that holds it.")
    if not isinstance(problem.scenarios, Scenarios | None):
        raise DataError(
            f"scenarios must be a pysmpec.Scenarios; got this {type(problem.scenarios).__name__}. "
            "Wrap it, as in Scenarios({'demand': [1, 2]}), or use Scenarios.from_frame for a "
            "DataFrame, or read_scenarios for a file."
        )
    if not isinstance(problem.risk, CVaR | None):
        raise DataError(f"risk must be a pysmpec.CVaR, or None; got {problem.risk!r}.")
    if problem.ties not in ("best", "worst"):
        raise DataError(f'ties must be "best" or "worst"; got {problem.ties!r}.')
    if problem.ties == "worst" and problem.recourse_cost is not None:
        raise ModelError(
            'ties="worst" is for wait-and-see. In here-and-now the followers are part of the '
            "decision."
        )
    if problem.first_stage and problem.recourse_cost is not None:
        raise ModelError(
            "first_stage is for wait-and-see. In here-and-now all the followers act before the "
            "scenario is known."
        )
    previewed(problem)
    return problem


def read(problem: Problem, symbolic: tuple[str, ...] = ()) -> StochasticModel:
    """The problem as it stands now. The ``symbolic`` Params, by name, become data too.

    Lazy scenarios are gathered, if they fit.
    """
    if not isinstance(problem, Problem):
        raise ModelError(
            "Expected a problem from wait_and_see, here_and_now or from_matrices; "
            f"got this {type(problem).__name__}. For a plain model, use SolverFactory('sipp')."
        )
    roles = problem.leader, problem.first_stage, problem.second_stage, problem.recourse_cost
    options = problem.risk, problem.hold, problem.ties, symbolic
    with UNCOLLECTED:
        model = stochastic.read(problem.model, gathered(problem.scenarios), *roles, *options)
    for warning in model.warnings:
        if warning not in problem._warned:
            problem._warned.add(warning)
            logger.warning(warning)
    return model


def previewed(problem: Problem) -> StochasticModel:
    """As `read`, but lazy scenarios give only their first few rows, under the names of them all."""
    if not isinstance(problem, Problem) or (source := source_of(problem.scenarios)) is None:
        return read(problem)
    model = read(replace(problem, scenarios=part_of(problem.scenarios, source.head)))
    return replace(model, names=source.names)


def listed(given: Any) -> tuple[Any, ...]:
    """A lone component or name is taken as a list of one, though an indexed one is iterable."""
    is_lone = isinstance(given, str) or hasattr(given, "ctype") or not isinstance(given, Iterable)
    return (given,) if is_lone else tuple(given)
