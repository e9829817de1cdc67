"""What can be proved of a point, from the model's own derivatives and no word of the solver's."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pysmpec.backends.casadi_lock import turn
from pysmpec.core.display import Section, Summarised, number
from pysmpec.core.factored import rows_of
from pysmpec.core.options import Options
from pysmpec.core.threads import on_threads, slices
from pysmpec.modelling.lowering import Lowering
from pysmpec.program.instance import Instance, Point
from pysmpec.program.residuals import ResidualCheck, with_risk_variables

if TYPE_CHECKING:
    from pysmpec.results.diagnostics.multipliers import Linearised, Remainder

_PART = 2**16  # The scenarios that one thread takes at a time.
_MEANINGS = {
    "S": "S (strong): no direction improves the point, to first order",
    "M": "M (Mordukhovich), not strong: a biactive pair may hide an improvement",
    "C": "C (Clarke), not M: a biactive pair may hide an improvement",
    "weak": "weak only: a biactive pair may hide an improvement",
    "none": "none",
    "unknown": "unknown",
}


class Subject(NamedTuple):
    """What a certificate is about."""

    lowering: Lowering
    scaled: Instance
    point: Point  #: In the user's units.
    worst: int  #: The position of the scenario with the largest violation.
    options: Options


class Rest(NamedTuple):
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
def certify(subject: Subject, regret: bool) -> Certificate:
    lowering, instance, plain_point, _, options = subject
    model, plain = lowering.model, lowering.instance
    found = begun(subject, regret)
    if not found.violation <= options.tolerance:
        return found
    program, point = instance.program, instance.converted(plain_point, plain)
    held = ResidualCheck(program).held(instance, point) if program.holds else np.zeros(0)
    if is_undecidable(instance, [h.margin(held, instance.probabilities) for h in program.holds]):
        return replace(found, stationarity="unknown")
    linearised = linearised_at(instance, point.first_stage, len(instance))
    point, table = (
        with_risk_variables(instance, point),
        np.empty((len(plain), len(linearised.listed))),
    )

    def remainder(rows: slice) -> Remainder:
        part = replace(
            instance, data=instance.data[rows], probabilities=instance.probabilities[rows]
        )
        own = Point(point.first_stage, rows_of(point.per_scenario, rows))
        return linearised.remainder(part, own, table[rows]).at(np.arange(*rows.indices(len(plain))))

    parts = on_threads(remainder, slices(len(plain), _PART), options.workers)
    left = parts[0].total(linearised.room, parts)

    def completed(rest: Rest) -> np.ndarray:
        table[rest.scenario, rest.column] = rest.value
        if isinstance(model.support, slice):
            return table
        whole = np.zeros((len(model.data), table.shape[1]))
        whole[model.support] = table
        return whole

    def names_at(positions: np.ndarray) -> list[str | int]:
        return [
            model.names[k] for k in np.arange(len(model.data))[model.support][positions].tolist()
        ]

    return concluded(found, linearised, left, point.first_stage, names_at, completed)


def begun(subject: Subject, regret: bool) -> Certificate:
    """With all but the stationarity."""
    from pysmpec.results.diagnostics.regret import regrets

    lowering, instance, point, position, _ = subject
    there = (
        lowering.instance.subset([position]),
        Point(point.first_stage, point.per_scenario[position][None]),
    )
    name, _, violation = ResidualCheck(lowering.program).worst(*there)
    found = Certificate(violation, (name, lowering.model.name_of(position)), [], None, "none", {})
    if not regret:
        return found
    gains, count = regrets(lowering, instance, point)
    return replace(found, regret=gains, regret_scenarios=count)


def is_undecidable(scaled: Instance, margins: Iterable[float]) -> bool:
    """The ``margins`` of the held constraints are in scaled units."""
    has_integers = scaled.program.integrality[scaled.program.first_stage :].any()
    return bool(scaled.is_pessimistic or has_integers or any(each < 1e-6 for each in margins))


def linearised_at(scaled: Instance, first_stage: np.ndarray, count: int) -> Linearised:
    from pysmpec.results.diagnostics.multipliers import Linearised  # It loads Numba.

    # The leader's integers count as fixed, by both their bounds.
    program = scaled.program
    values, is_fixed = np.pad(first_stage, (0, program.per_scenario)), program.integrality > 0
    lower, upper = (np.where(is_fixed, values, end) for end in (program.lower, program.upper))
    return Linearised(replace(program, lower=lower, upper=upper).with_risk(scaled.risk), count)


def concluded(
    found: Certificate,
    linearised: Linearised,
    left: Remainder,
    first_stage: np.ndarray,
    names_at: Callable[[np.ndarray], Sequence[str | int]],
    completed: Callable[[Rest], Any],
) -> Certificate:
    """``completed`` gives the table of the listed multipliers, with a row for each scenario."""
    # Imported here, since SciPy's optimisers take a while to load.
    from pysmpec.results.diagnostics.stationarity import licq, strongest

    rows, pairs, listed = linearised.rows, len(linearised.program.g), linearised.listed
    names = (rows.names[k] for k in left.biactive[:, 1].tolist())
    found = replace(found, biactive=list(zip(names, names_at(left.biactive[:, 0]), strict=True)))
    if not len(left.positions):
        return replace(found, stationarity="unknown")
    equations = linearised.equations(left, first_stage)
    kind, unknowns = strongest(equations)
    found = replace(found, licq=licq(equations, linearised.is_common), stationarity=kind)
    if unknowns is None:
        return found

    values = unknowns * equations.weight * linearised.factors[equations.row]
    sums, columns = np.bincount(equations.row, values, len(rows)), np.full(len(rows), -1)
    columns[listed] = np.arange(len(listed))
    own = columns[equations.row] >= 0
    table = completed(Rest(equations.scenario[own], columns[equations.row[own]], values[own]))
    for row, (name, k) in enumerate(zip(rows.names, columns.tolist(), strict=True)):
        if row < pairs:
            found.multipliers[name] = sums[[row, pairs + row]] if k < 0 else table[:, k : k + 2]
        elif row >= 2 * pairs:
            found.multipliers[name] = sums[row] if k < 0 else table[:, k]
    return found
