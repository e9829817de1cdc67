"""What can be proved of a point, from the model's own derivatives and no word of the solver's."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pysmpec.backends.casadi_lock import turn
from pysmpec.core.display import Section, Summarised, number
from pysmpec.core.options import Options
from pysmpec.core.risk import is_averse
from pysmpec.core.threads import on_threads, slices
from pysmpec.modelling.lowering import Lowering
from pysmpec.program.instance import Instance, Point
from pysmpec.program.reformulations.stages import are_scenarios_apart
from pysmpec.program.residuals import ResidualCheck
from pysmpec.program.stages import Stages
from pysmpec.results.findings import Findings
from pysmpec.results.sources import Chunk, ScenarioSource
from pysmpec.scenarios.lazy import names_at

if TYPE_CHECKING:
    from pysmpec.results.diagnostics.multipliers import Linearised, Remainder

_PART = 2**16  # The scenarios that one thread takes at a time.
_MOST_BIACTIVE = 100_000  # That are listed, of several chunks.
_EXACT = 1e-9  # How near CVaR's threshold must be, in scaled units.
_MEANINGS = {
    "S": "S (strong): no direction improves the point, to first order",
    "M": "M (Mordukhovich), not strong: a biactive pair may hide an improvement",
    "C": "C (Clarke), not M: a biactive pair may hide an improvement",
    "weak": "weak only: a biactive pair may hide an improvement",
    "none": "none",
    "unknown": "unknown",
}


class Subject(NamedTuple):
    """What a certificate is about. Of lazy scenarios, it has a sample with the worst in it."""

    lowering: Lowering
    scaled: Instance
    point: Point  #: In the user's units.
    worst: int  #: The position of the scenario with the largest violation.
    options: Options
    findings: Findings  #: In all the scenarios.


class Irregular(NamedTuple):
    """The listed multipliers of the scenarios that are not regular."""

    scenario: np.ndarray
    column: np.ndarray
    value: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Summarised):
    """What ``Result.certificate`` returns.

    Attributes
    ----------
    violation
        The largest violation on the original problem, in its units.
    where
        The name of the constraint, bound or pair where it is, and of the scenario.
    biactive
        The name and the scenario of each pair whose sides are both zero.
    licq
        Whether MPEC-LICQ holds; None where that cannot be decided.
    stationarity
        The strongest that holds of ``"S"``, ``"M"``, ``"C"`` and ``"weak"``; or else ``"none"``,
        or ``"unknown"`` where that cannot be decided.
    multipliers
        By name, for minimising: the objective's gradient is their sum over the gradients of the
        rows, each written ``>= 0`` or ``== 0``. A row that differs by scenario has a scenario axis.
        A pair has a last axis of two: its variable's side, and then the other.
    regret
        If asked for, the most that each ``Follower`` could gain by deviating; NaN if unknown.
    regret_scenarios
        How many scenarios that was sought in: all of them, up to 200.
    """

    violation: float
    where: tuple[str | None, str | int]
    biactive: list[tuple[str, str | int]]
    licq: bool | None
    stationarity: str
    multipliers: dict[str, np.ndarray]
    regret: dict[str, float] | None = None
    regret_scenarios: int = 0

    def _sections(self) -> list[Section]:
        name, scenario = self.where
        where = f" at {name!r}, scenario {scenario!r}" if self.violation else ""
        first = "".join(f", first {n!r} in scenario {s!r}" for n, s in self.biactive[:1])
        facts = [
            ("violation", f"{self.violation:.1e}{where}"),
            ("biactive pairs", f"{len(self.biactive):,}{first}"),
            ("MPEC-LICQ", {True: "holds", False: "fails", None: "unknown"}[self.licq]),
            ("stationarity", _MEANINGS[self.stationarity]),
        ]
        regrets = [(name, number(value)) for name, value in (self.regret or {}).items()]
        return [
            Section("Certificate", facts),
            Section(f"Regret, in {self.regret_scenarios} scenarios", regrets),
        ]

    def _notes(self) -> Iterable[str]:
        return ["Stationarity is local: it does not show that the point is a global optimum."]


@turn()
def certify(subject: Subject, source: ScenarioSource, regret: bool) -> Certificate:
    remedy = "Its answers are solved exactly; see the result's residual, bound and gap."
    subject.lowering.model.refuse_integer_followers("A certificate", remedy)
    if not subject.findings.is_checked:
        return Certificate(np.inf, (None, source.names[0]), [], None, "unknown", {})
    found = _feasibility(subject)
    if regret:
        from pysmpec.results.diagnostics.regret import regrets

        gains, count = regrets(subject.lowering, subject.scaled, subject.point)
        found = replace(found, regret=gains, regret_scenarios=count)
    if not found.violation <= subject.options.tolerance:
        return found
    found = replace(found, stationarity="unknown")
    if _is_undecidable(subject):
        return found
    # Each scenario has its own early variables there. Only if that gains nothing is it the same.
    apart = _with_stationarity(found, subject, source)
    return (
        apart
        if apart.stationarity == "S" or are_scenarios_apart(subject.lowering.instance)
        else found
    )


def _feasibility(subject: Subject) -> Certificate:
    lowering, (first_stage, per_scenario), worst = subject.lowering, subject.point, subject.worst
    there = lowering.instance.subset([worst]), Point(first_stage, per_scenario[worst][None])
    if lowering.program.early:  # Some conditions hold only over all the scenarios.
        there = lowering.instance, subject.point
    where = ResidualCheck(lowering.program).worst(*there)[0], lowering.model.name_of(worst)
    return Certificate(subject.findings.violations.residual, where, [], None, "none", {})


def _is_undecidable(subject: Subject) -> bool:
    program, margins = subject.scaled.program, subject.findings.margins
    binds = any(m < 1e-6 * program.held.units[[*hold.rows]].max() for hold, m in margins.items())
    has_integers = program.integrality[program.first_stage :].any()
    plain = subject.lowering.instance
    is_averaged = plain.program.early and len(plain) > 1 and not Stages(plain).is_closed
    return bool(plain.is_pessimistic or has_integers or binds or is_averaged)


def _with_stationarity(found: Certificate, subject: Subject, source: ScenarioSource) -> Certificate:
    # Imported here, since Numba and SciPy's optimisers take a while to load.
    from pysmpec.results.diagnostics.multipliers import Linearised
    from pysmpec.results.diagnostics.stationarity import licq, strongest

    scaled, threshold = subject.scaled, None
    if scaled.risk is not None and is_averse(scaled.risk):
        unit = abs(scaled.program.objective_unit)
        threshold = source.quantile(scaled.risk.alpha, _EXACT * unit) / unit
    count = len(subject.lowering.instance if source.is_in_memory else source.names)
    linearised = Linearised(scaled, subject.point.first_stage, threshold, count)
    names, pairs, listed = linearised.names, len(scaled.program.g), linearised.listed
    # Where there is room, the first pass keeps the regular scenarios' multipliers.
    kept = np.empty((count, len(listed))) if source.is_in_memory else None
    task = partial(_remainder, linearised, kept, subject.options.workers)
    left = source.reduce(task, partial(_total, linearised))
    assert left is not None
    scenarios = names_at(source.names, left.biactive[:, 0])
    biactive = zip((names[k] for k in left.biactive[:, 1].tolist()), scenarios, strict=True)
    found = replace(found, biactive=list(biactive))
    if not len(left.positions):
        return found
    equations = linearised.equations(left)
    kind, unknowns = strongest(equations)
    found = replace(found, licq=licq(equations, linearised.is_common), stationarity=kind)
    if unknowns is None:
        return found

    values = unknowns * equations.weight * linearised.factors[equations.row]
    sums, columns = np.bincount(equations.row, values, len(names)), np.full(len(names), -1)
    columns[listed] = np.arange(len(listed))
    own = columns[equations.row] >= 0
    irregular = Irregular(equations.scenario[own], columns[equations.row[own]], values[own])
    table = source.array(partial(_multipliers, linearised, kept, irregular), (len(listed),))
    for row, (name, k) in enumerate(zip(names, columns.tolist(), strict=True)):
        if row < pairs:
            found.multipliers[name] = sums[[row, pairs + row]] if k < 0 else table[:, k : k + 2]
        elif row >= 2 * pairs:
            found.multipliers[name] = sums[row] if k < 0 else table[:, k]
    return found


def _remainder(
    linearised: Linearised, kept: np.ndarray | None, threads: int, chunk: Chunk
) -> Remainder | None:
    """Threads share the scenarios in memory, and fill in the multipliers that are ``kept``."""
    if not len((chunk := chunk.possible()).rows):
        return None
    if kept is None:
        return linearised.remainder(chunk)
    parts = slices(len(kept), _PART)
    return linearised.total(
        on_threads(lambda rows: linearised.remainder(chunk.taken(rows), kept[rows]), parts, threads)
    )


def _total(linearised: Linearised, parts: Sequence[Remainder]) -> Remainder:
    left = linearised.total(parts)
    return replace(left, biactive=left.biactive[:_MOST_BIACTIVE])


def _multipliers(
    linearised: Linearised, kept: np.ndarray | None, irregular: Irregular, chunk: Chunk
) -> np.ndarray:
    """A row for each scenario, which is zero if it cannot happen."""
    possible = chunk.possible()
    positions = possible.rows.positions
    table = np.empty((len(positions), len(linearised.listed))) if kept is None else kept
    if kept is None and len(positions):
        linearised.remainder(possible, table)
    first, last = chunk.rows.positions[[0, -1]]
    own = (first <= irregular.scenario) & (irregular.scenario <= last)
    scenario, column, value = (each[own] for each in irregular)
    table[np.searchsorted(positions, scenario), column] = value
    if possible is chunk:
        return table
    whole = np.zeros((len(chunk.rows), table.shape[1]))
    whole[positions - first] = table
    return whole
