"""The results of lazy scenarios. What differs by scenario is a Dask array."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pysmpec.backends.algebra import column
from pysmpec.backends.casadi_lock import turn
from pysmpec.backends.kernel.tabulator import Tabulator
from pysmpec.core.files import PathLike
from pysmpec.core.risk import CVaR
from pysmpec.equilibria.chunked.evaluator import ChunkedEvaluation
from pysmpec.modelling.binding.matching import position
from pysmpec.program.instance import Point
from pysmpec.program.residuals import ResidualCheck, tabulator
from pysmpec.results import export, loading, parquet
from pysmpec.results.contents import Contents
from pysmpec.results.diagnostics.certificate import Certificate, Subject
from pysmpec.results.lazy.answers import Answered, Answers
from pysmpec.results.lazy.certificate import certify
from pysmpec.results.quantities import quantities
from pysmpec.results.result import Result
from pysmpec.results.statistics import require_level, student
from pysmpec.results.values import Quantity, Values
from pysmpec.scenarios.lazy import Rows, dask_array

if TYPE_CHECKING:
    import pandas as pd

_INSTEAD = "Use to_parquet, which writes a chunk at a time, or the Dask arrays of result[...]."


class Gathered(Result):
    """The scenarios were few, and were solved in one process."""

    def __getitem__(self, component: Any) -> Any:
        values = super().__getitem__(component)
        is_varying = any(q.varies[j] for q, j in self._contents.values.find(component)[0])
        return _lazy(values) if is_varying else values

    @property
    def probabilities(self) -> Any:
        return _lazy(super().probabilities)

    @property
    def outcomes(self) -> Any:
        return _lazy(super().outcomes)

    def to_parquet(self, path: PathLike) -> None:
        names, columns = self._contents.names, export.scenario_table(self._contents)
        with parquet.replacing_folder(path) as folder:
            parquet.write_part(folder, 0, names, columns, parquet.is_text(names))


class LazyResult(Result):
    """``contents`` and ``subject`` are of a sample, but for the figures of the evaluation."""

    def __init__(
        self,
        contents: Contents,
        subject: Subject,
        answers: Answers,
        evaluation: ChunkedEvaluation | None,
    ) -> None:
        program = answers.lowering.program
        unknown = np.full(program.per_scenario + answers.source.width, np.nan)
        per_scenario, data = np.split(
            (evaluation.whole.expected if evaluation else unknown)[None], [program.per_scenario], 1
        )
        mean = answers.lowering_in(Rows(np.zeros(1, dtype=int), data, np.ones(1), np.zeros(1, int)))
        whole = replace(
            contents,
            names=answers.source.names,
            probabilities=answers.probabilities,
            outcomes=answers.array(contents.sense * program.objective, is_indexed=False),
            values=_LazyValues(
                quantities(mean, Point(answers.x[: program.first_stage], per_scenario)), answers
            ),
        )
        super().__init__(whole, subject)
        self._answers, self._evaluation = answers, evaluation

    def __reduce__(self) -> tuple[Any, ...]:
        return self._gathered("Pickling").__reduce__()

    @property
    def mean(self) -> float:
        return (
            self._contents.sense * self._evaluation.whole.histograms[0].mean
            if self._evaluation
            else np.nan
        )

    @property
    def recourse(self) -> pd.DataFrame:
        return self._gathered("The table of the recourse").recourse

    def tail_mean(self, alpha: float) -> float:
        risk, evaluation = CVaR(alpha), self._evaluation
        if evaluation is None:
            return np.nan
        if self.risk is None or self.risk.alpha != alpha or not self.risk.weight:
            evaluation = self._answers.oracle().evaluate(evaluation.x, risk=risk)
        return self._contents.sense * evaluation.whole.histograms[0].value(risk)

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float] | None:
        require_level(level)
        if self._contents.sampling is None:
            return None
        if self._evaluation is None:
            return np.nan, np.nan
        return student(
            self.objective, *self._evaluation.whole.histograms[0].spread(self.risk), level
        )

    def certificate(self, *, regret: bool = False) -> Certificate:
        assert self._subject is not None
        return certify(self._answers, self._evaluation, self._subject, regret)

    def load(self, model: Any, scenario: int | str | None = None) -> None:
        if scenario is None:
            return super().load(model)
        one = self._answers.one(position(self._contents.names, scenario))
        loading.load(Values(quantities(self._answers.lowering_in(one.rows), one.point)), model, 0)

    def to_frame(self) -> pd.DataFrame:
        return self._gathered("to_frame").to_frame()

    def to_csv(self, path: PathLike) -> None:
        self._gathered("to_csv").to_csv(path)

    def to_excel(self, path: PathLike) -> None:
        export.require_sheet_room(self._contents)
        self._gathered("to_excel").to_excel(path)

    def save(self, path: PathLike) -> None:
        self._gathered("save").save(path)

    def to_parquet(self, path: PathLike) -> None:
        program, source = self._answers.lowering.program, self._answers.source
        headers, places = zip(*export.scenario_columns(self._contents.values), strict=True)
        formulas = column([self._contents.sense * program.objective, _formulas(places)])
        # Names that the user listed go to the workers only if they are not just the positions.
        names = None if hasattr(source.names, "array") else source.names
        with parquet.replacing_folder(path) as folder:
            table = tabulator(program, formulas)
            task = partial(_written, folder, ("outcome", *headers), table, names)
            self._answers.reduce(task, sum)

    def _gathered(self, what: str) -> Result:
        whole = self._answers.all(f"{what}, for {len(self._contents.names):,} scenarios,", _INSTEAD)
        lowering = self._answers.lowering_in(whole.rows)
        every = replace(lowering.instance, data=whole.rows.data)
        contents = replace(
            self._contents,
            names=lowering.model.names,
            probabilities=whole.rows.weights,
            outcomes=self._contents.sense
            * ResidualCheck(every.program).table(every, whole.point)[:, 0],
            values=Values(quantities(lowering, whole.point)),
        )
        return Result(contents)


class _LazyValues(Values):
    """Its quantities are those of one scenario that is the mean of all."""

    def __init__(self, means: Iterable[Quantity], answers: Answers) -> None:
        super().__init__(means)
        self._answers = answers

    def __getitem__(self, key: Any) -> Any:
        places, is_indexed = self.find(key)
        if not any(quantity.varies[j] for quantity, j in places):
            return super().__getitem__(key)
        return self._answers.array(_formulas(places), is_indexed)


def _formulas(places: Iterable[tuple[Quantity, int]]) -> Any:
    known: dict[Quantity, Any] = {}
    for quantity, _ in (places := list(places)):
        if quantity not in known:
            assert quantity.formulas is not None
            known[quantity] = quantity.formulas()
    return column(known[quantity][j] for quantity, j in places)


def _lazy(values: np.ndarray) -> Any:
    return dask_array().from_array(values, chunks=("auto", *values.shape[1:]), name=False)


@turn()
def _written(
    folder: Any, headers: tuple[str, ...], table: Tabulator, names: Any, each: Answered
) -> int:
    rows, first = each.rows, int(each.rows.positions[0])
    values = table(each.point.per_scenario, each.point.first_stage, rows.data)
    own = rows.labels if names is None else names[first : first + len(rows)]
    columns = {"probability": rows.weights, **dict(zip(headers, values.T, strict=True))}
    parquet.write_part(
        folder, first, own, columns, is_text=parquet.is_text(own if names is None else names)
    )
    return len(rows)
