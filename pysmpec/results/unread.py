"""The Result of a call that was stopped before its model had been read. It holds no values."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pysmpec.core import versions
from pysmpec.core.factored import blank
from pysmpec.core.risk import CVaR
from pysmpec.core.status import Status
from pysmpec.modelling.stochastic import variables_in
from pysmpec.program.run import Run
from pysmpec.results.contents import Contents
from pysmpec.results.messages import warn_of_failure
from pysmpec.results.result import Result
from pysmpec.results.sources import InMemory
from pysmpec.results.storage import json_ready
from pysmpec.results.values import Quantity, Values, held
from pysmpec.scenarios import Scenarios

_CAUSES = {Status.TIME_LIMIT: "The time limit was reached", Status.INTERRUPTED: "Interrupted"}


def unread(
    run: Run,
    status: Status,
    model: Any,
    scenarios: Scenarios | None,
    leader: Sequence[Any] | None,
    is_here_and_now: bool,
    risk: CVaR | None,
) -> Result:
    message = f"{_CAUSES[status]} while the model was being read, so there is no point yet."
    warn_of_failure(status, message)
    names = range(1) if scenarios is None else scenarios.names
    probabilities = np.ones(1) if scenarios is None else scenarios.probabilities
    outcomes, values = np.full(len(names), np.nan), Values(_blanks(model, leader, len(names)))
    goals = model.component_data_objects(pyo.Objective, active=True)
    sense = next((int(each.sense) for each in goals), 1)
    staged = "here_and_now" if is_here_and_now else "wait_and_see"
    contents = Contents(
        status=status,
        message=message,
        form="mpec" if leader is None else staged,
        engine="implicit" if run.options.engine == "auto" else run.options.engine,
        method="smoothing",
        sense=sense,
        risk=risk,
        sampling=None,
        objective=np.nan,
        bound=-sense * np.inf,
        expected_recourse_cost=np.nan if is_here_and_now else 0.0,
        residual=np.inf,
        failure_probability=np.nan,
        failures={},
        held={},
        seconds=run.clock.seconds,
        options=json_ready(asdict(run.options)),
        versions=versions.in_use(),
        history={"objective": []},
        local_optima={"objective": []},
        source=InMemory(names, probabilities, outcomes, values, sense),
    )
    return Result(contents)


def _blanks(model: Any, leader: Sequence[Any] | None, count: int) -> Iterator[Quantity]:
    leading = {id(each) for each in variables_in(model, leader or (), "leader")}
    for component in model.component_objects((pyo.Var, pyo.Expression, pyo.Objective)):
        if component.is_reference():
            continue
        members, is_variable = list(component.values()), component.ctype is pyo.Var
        varies = tuple(leader is not None and id(each) not in leading for each in members)
        roles = [("follower" if v else "leader") if is_variable else "expression" for v in varies]
        names, table = [m.name for m in members], blank(count if any(varies) else 1, len(members))
        yield Quantity(
            component.name, component.is_indexed(), tuple(names), tuple(roles), varies, held(table)
        )
