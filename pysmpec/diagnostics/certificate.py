"""What can be proved of a point, from the model's own derivatives and no word of the solver's."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pysmpec.basics.display import Section, Summarised, number
from pysmpec.program.instance import Instance, Point
from pysmpec.program.judge import Judge, with_risk_variables
from pysmpec.program.lowering import Lowering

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
    tolerance: float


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


def certify(subject: Subject, regret: bool) -> Certificate:
    # Imported here, since SciPy's optimisers take a while to load.
    from pysmpec.diagnostics.multipliers import Linearised
    from pysmpec.diagnostics.regret import regrets
    from pysmpec.diagnostics.stationarity import licq, strongest

    lowering, instance, plain_point, tolerance = subject
    model, plain = lowering.model, lowering.instance
    name, position, violation = Judge(plain.program).worst(plain, plain_point)
    found = Certificate(violation, (name, model.name_of(position)), [], None, "none", {})
    if regret:
        gains, count = regrets(lowering, instance, plain_point)
        found = replace(found, regret=gains, regret_scenarios=count)
    if not violation <= tolerance:
        return found

    program, point = instance.program, instance.converted(plain_point, plain)
    judge, weights = Judge(program), instance.probabilities
    binds = any(h.margin(judge.held(instance, point), weights) < 1e-6 for h in program.holds)
    if binds or model.ties == "worst" or program.steps[program.shared :].any():
        return replace(found, stationarity="unknown")
    # The leader's integers count as fixed, by both their bounds.
    values, is_fixed = np.pad(point.shared, (0, program.local)), program.steps > 0
    lower, upper = (np.where(is_fixed, values, end) for end in (program.lower, program.upper))
    program = replace(program, lower=lower, upper=upper).with_risk(instance.risk)
    linearised = Linearised(program, instance, with_risk_variables(instance, point))
    equations, rows = linearised.equations(), linearised.rows
    biactive = [
        (rows.names[i], model.name_of(k)) for k, i in np.argwhere(linearised.biactive).tolist()
    ]
    if equations is None:
        return replace(found, biactive=biactive, stationarity="unknown")
    kind, unknowns = strongest(equations)
    independent = licq(equations, linearised.is_common)
    found = replace(found, biactive=biactive, licq=independent, stationarity=kind)
    if unknowns is None:
        return found

    table, pairs = linearised.multipliers, len(instance.program.first)
    table[equations.scenario, equations.row] = unknowns * equations.weight
    table *= abs(instance.program.objective_unit) / rows.units
    if not isinstance(model.support, slice):
        table, possible = np.zeros((len(model.data), len(rows))), table
        table[model.support] = possible
    for row, name in enumerate(rows.names):
        if not pairs <= row < 2 * pairs:
            own = [row, pairs + row] if row < pairs else row
            is_common = linearised.is_common[own].all()
            found.multipliers[name] = table[:, own].sum(axis=0) if is_common else table[:, own]
    return found
