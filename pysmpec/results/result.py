"""The result of a solve or an evaluation."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pysmpec.core.display import Section, Summarised, number
from pysmpec.core.errors import DataError
from pysmpec.core.files import PathLike
from pysmpec.core.risk import CVaR
from pysmpec.core.status import Status
from pysmpec.modelling.binding.matching import position
from pysmpec.modelling.overview import title
from pysmpec.results import export, loading, long, parquet, storage
from pysmpec.results.contents import Contents, gap_between
from pysmpec.results.diagnostics.certificate import Certificate, Subject, certify
from pysmpec.results.statistics import require_level, student
from pysmpec.scenarios.files import frames
from pysmpec.scenarios.lazy import dask_array

if TYPE_CHECKING:
    import pandas as pd


class Result(Summarised):
    """A point, how good it is, and how it was found. It never changes.

    ``result[x]`` gives the value of a Var, a named Expression, the Objective or an uncertain
    Param, by component or by name. What may differ by scenario has a scenario axis first, and
    what is indexed has one flat axis, in the order of its index set. Anything else is a float.
    A slice, such as ``result[m.market[:].output]``, counts as indexed.

    For lazy scenarios, all that has a scenario axis is a Dask array. Computing one solves the
    followers again, a chunk at a time.
    """

    def __init__(
        self, contents: Contents, subject: Subject | None = None, is_lazy: bool = False
    ) -> None:
        self._contents, self._source, self._subject = contents, contents.source, subject
        self._is_lazy = is_lazy  # Even if the scenarios were few, and were solved in memory.

    def __getitem__(self, component: Any) -> Any:
        values = self._source.values
        varies = self._is_lazy and any(q.varies[j] for q, j in values.find(component)[0])
        return self._array(values[component]) if varies else values[component]

    __iter__ = None  # Else Python would iterate by asking for result[0].

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, (replace(self._contents, source=self._source.gathered("Pickling")),)

    @property
    def status(self) -> Status:
        """Why the run ended. ``converged`` claims a local optimum, and `gap` how much more."""
        return self._contents.status

    @property
    def message(self) -> str:
        """The status in words, with the worst violation, if any, and what qualifies the answer."""
        return self._contents.message

    @property
    def objective(self) -> float:
        """In the model's own sense, with the recourse cost, and exact for any risk measure."""
        return self._contents.objective

    @property
    def bound(self) -> float:
        """No decision does better than this. It is infinite where nothing is proven."""
        return self._contents.bound

    @property
    def gap(self) -> float:
        """``abs(objective - bound) / max(1, abs(objective))``; infinite unless it is feasible."""
        is_feasible = (
            self.residual <= self._contents.options["tolerance"] and self.status != Status.FAILED
        )
        return gap_between(self.objective, self.bound) if is_feasible else np.inf

    @property
    def expected_recourse_cost(self) -> float:
        """Never negative, and zero for wait-and-see."""
        return self._contents.expected_recourse_cost

    @property
    def residual(self) -> float:
        """The largest violation on the original problem, in its units, over all scenarios."""
        return self._contents.residual

    @property
    def leader(self) -> dict[str, float]:
        """The leader's decision, by the name of each single variable."""
        return {name: float(column[0]) for name, column in self._source.values.columns("leader")}

    @property
    def engine(self) -> str:
        """The engine that found this point: ``"implicit"``, ``"extensive"`` or ``"global"``."""
        return self._contents.engine

    @property
    def seconds(self) -> float:
        """The time that the whole call took."""
        return self._contents.seconds

    @property
    def options(self) -> dict[str, Any]:
        """The options that were used, as plain data."""
        return copy.deepcopy(self._contents.options)

    @property
    def versions(self) -> dict[str, str]:
        """The versions of pysmpec and of the packages that it used."""
        return dict(self._contents.versions)

    @property
    def history(self) -> pd.DataFrame:
        """A row for each stage that led to this point.

        The columns are ``mu``, ``rho``, ``objective``, ``residual``, ``iterations``, ``seconds``,
        ``scenarios`` (early stages may use a sample), and each variable's expected value.
        """
        return export.frame_of(self._contents.history)

    @property
    def local_optima(self) -> pd.DataFrame:
        """The distinct local optima found, best first.

        The columns are ``objective``, ``scenarios`` (a large problem is searched on a sample),
        and each variable that is decided before the scenario is known.
        """
        return export.frame_of(self._contents.local_optima)

    @property
    def recourse(self) -> pd.DataFrame:
        """The recourse of a here-and-now problem: a row a scenario, and a column a pair."""
        source = self._source.gathered("The table of the recourse")
        columns = source.values.columns("recourse")
        table = {name.removeprefix("recourse of "): column for name, column in columns}
        return export.frame_of(table, source.names)

    @property
    def scenario_names(self) -> Sequence[str | int]:
        """The name of each scenario."""
        return self._source.names

    @property
    def probabilities(self) -> np.ndarray:
        """The probability of each scenario."""
        return self._array(self._source.probabilities.copy())

    @property
    def outcomes(self) -> np.ndarray:
        """The objective in each scenario, with its recourse cost."""
        return self._array(self._source.outcomes.copy())

    @property
    def risk(self) -> CVaR | None:
        """The problem's risk measure."""
        return self._contents.risk

    @property
    def mean(self) -> float:
        """The expected outcome."""
        return self._contents.sense * self._source.cost(None)

    @property
    def cvar(self) -> float | None:
        """The mean of the worst outcomes, at the problem's ``alpha``; None without a ``risk``."""
        return None if self.risk is None else self.tail_mean(self.risk.alpha)

    def tail_mean(self, alpha: float) -> float:
        """The mean of the worst ``1 - alpha`` of the outcomes: the CVaR at any level."""
        return self._contents.sense * self._source.cost(CVaR(alpha))

    @property
    def failure_probability(self) -> float:
        """The probability of the scenarios in which any constraint, bound or pair fails."""
        return self._contents.failure_probability

    @property
    def failures(self) -> dict[str, float]:
        """For each constraint, bound or pair that ever fails, the probability that it does."""
        return dict(self._contents.failures)

    @property
    def held(self) -> dict[str, float]:
        """What each held constraint attained: its probability, or its body's mean or CVaR."""
        return dict(self._contents.held)

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float] | None:
        """An interval for this decision's true objective; None unless the scenarios are a sample.

        It is fair only on scenarios that the decision was not fitted to. It treats the draws as
        independent, so for Sobol or Halton points it is usually wider than it need be.
        """
        require_level(level)
        if self._contents.sampling is None:
            return None
        return student(self.objective, *self._source.spread(self.risk), level)

    def certificate(self, *, regret: bool = False) -> Certificate:
        """Check the point's feasibility and stationarity, independently of the solver.

        With ``regret``, also solve each ``Follower``'s own problem at this point.
        """
        if self._subject is None:
            raise DataError(
                "A stored result does not hold its model. "
                "Use pysmpec.evaluate(problem, result).certificate()."
            )
        return certify(self._subject, self._source, regret)

    def load(self, model: Any, scenario: int | str | None = None) -> None:
        """Write one scenario's Params and Vars into the model.

        ``scenario`` is a name or a position. It may be left out if there is only one.
        """
        names = self._source.names
        if scenario is None and len(names) > 1:
            raise DataError(f"Say which of the {len(names):,} scenarios to load, as in scenario=0.")
        values, row = self._source.one(0 if scenario is None else position(names, scenario))
        loading.load(values, model, row)

    def table(self, *components: Any) -> pd.DataFrame:
        """A row for each scenario and index, and a column for each component.

        It takes what ``result[...]`` takes. The rows are indexed by scenario and then by the
        components' own indices, or by a slice's wildcards. A component that lacks one of these
        levels is repeated along it, and a member that does not exist is NaN.
        """
        return long.table(self._source, components, self._subject)

    def to_frame(self) -> pd.DataFrame:
        """A row for each scenario: its probability, outcome, Params, Vars and recourse."""
        return export.scenario_frame(self._source.gathered("to_frame"))

    def to_csv(self, path: PathLike) -> None:
        """Write `to_frame`. A name that looks like a formula gets a leading apostrophe."""
        frames.write_csv(export.scenario_frame(self._source.gathered("to_csv")), path)

    def to_parquet(self, path: PathLike) -> None:
        """Write `to_frame` as Parquet.

        For lazy scenarios ``path`` becomes a folder, with a file for each chunk. The Dask workers
        write those, where there are any.
        """
        if self._is_lazy:
            with parquet.replacing_folder(path) as folder:
                self._source.write_parts(folder)
        else:
            source = self._source.gathered("to_parquet")
            parquet.write_file(path, source.names, source.columns())

    def to_excel(self, path: PathLike) -> None:
        """Write a workbook of the summary, the scenarios, the history and the local optima."""
        export.write_workbook(self._contents, path)

    def save(self, path: PathLike) -> None:
        """Store the whole result in one file, for `load_result`."""
        storage.write(self._contents, path)

    def _array(self, values: Any) -> Any:
        """With a scenario axis."""
        if not (self._is_lazy and self._source.is_in_memory):
            return values
        return dask_array().from_array(values, chunks=("auto", *values.shape[1:]), name=False)

    @property
    def _is_proven(self) -> bool:
        return self.status == Status.CONVERGED and bool(np.isfinite(self.gap))

    def _sections(self) -> list[Section]:
        contents = self._contents
        sense = "minimised" if contents.sense > 0 else "maximised"
        facts = [("status", str(self.status)), ("objective", f"{number(self.objective)} ({sense})")]
        if np.isfinite(self.bound):
            facts.append(("bound", f"{number(self.bound)} (gap {self.gap:.1e})"))
        facts.append(("proven optimal", "yes" if self._is_proven else "no"))
        if self.risk is not None and self.cvar is not None:
            facts += [("mean", number(self.mean)), (f"CVaR {self.risk.alpha:g}", number(self.cvar))]
        if contents.form == "here_and_now":
            facts.append(("recourse cost", number(self.expected_recourse_cost)))
        facts.append(("residual", f"{self.residual:.1e}"))
        if self.failure_probability:
            facts.append(("fails with probability", f"{self.failure_probability:.4g}"))
        if (optima := len(contents.local_optima["objective"])) > 1:
            facts.append(("local optima", f"{optima} found; this is the best"))
        facts.append(("engine", f"{self.engine}, {self.seconds:.2f} s"))
        later = "Followers" if contents.form == "here_and_now" else "Followers, on average"
        return [
            Section(title(contents.form, len(self._source.names)), facts),
            Section("Leader", self._means("leader")),
            Section("Held constraints attain", [(k, number(v)) for k, v in self.held.items()]),
            Section("Second stage, on average", self._means("second_stage")),
            Section(later, self._means("follower")),
        ]

    def _means(self, role: str) -> list[tuple[str, str]]:
        means = list(self._source.values.means(role, self._source.probabilities))
        dust = min(1e-10 * np.nanmax([0, *(abs(mean) for _, mean in means)]), 1e-7)
        return [
            (name, number(mean * (abs(mean) > dust))) for name, mean in means if not np.isnan(mean)
        ]

    def _notes(self) -> Iterable[str]:
        return [self.message]


def load_result(path: PathLike) -> Result:
    """Read a file that ``Result.save`` wrote, in this release or an earlier one.

    Raises
    ------
    DataError
        If the file is missing, damaged, of another kind, or from a newer release.
    """
    return Result(storage.read(path))


def as_lazy(result: Result) -> Result:
    """For lazy scenarios that were gathered, so that their number does not change its types."""
    return Result(result._contents, result._subject, is_lazy=True)


def contents_of(result: Result) -> Contents:
    return result._contents
