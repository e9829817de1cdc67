"""A result as tables: DataFrames, a CSV file and a workbook."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pysmpec.basics.files import PathLike
from pysmpec.results import sheets
from pysmpec.results.contents import Contents
from pysmpec.results.values import VARIABLE_ROLES
from pysmpec.scenarios import frames

if TYPE_CHECKING:
    import pandas as pd


def frame_of(table: Mapping[str, Any], index: Iterable[Any] | None = None) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(table, index=None if index is None else pd.Index(index, name="scenario"))


def scenario_frame(contents: Contents) -> pd.DataFrame:
    own = {
        "scenario": contents.names,
        "probability": contents.probabilities,
        "outcome": contents.outcomes,
    }
    roles = (("parameter",), VARIABLE_ROLES, ("recourse",))
    columns = (each for role in roles for each in contents.values.columns(*role))
    shape = contents.outcomes.shape
    return frame_of(
        own | {f"{n} (model)" if n in own else n: np.broadcast_to(c, shape) for n, c in columns}
    )


def write_csv(contents: Contents, path: PathLike) -> None:
    frames.write_csv(scenario_frame(contents), path)


def write_workbook(contents: Contents, path: PathLike) -> None:
    roles = (*VARIABLE_ROLES, "parameter", "recourse")
    width = 3 + sum(role in roles for each in contents.values.quantities for role in each.roles)
    sheets.require_room(len(contents.names), width + 4)
    facts = ("status", "message", "objective", "expected_recourse_cost", "residual", "engine")
    summary = {name: getattr(contents, name) for name in facts}
    leader = [(name, column[0]) for name, column in contents.values.columns("leader")]
    tables = {
        "summary": frame_of(
            dict(zip(("name", "value"), zip(*summary.items(), *leader, strict=True), strict=True))
        ),
        "scenarios": scenario_frame(contents),
        "history": frame_of(contents.history),
        "local optima": frame_of(contents.local_optima),
    }
    sheets.write(tables, path)
