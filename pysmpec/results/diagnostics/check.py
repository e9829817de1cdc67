"""Looks a problem over before it is solved."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pysmpec.backends.casadi_lock import turn
from pysmpec.core.display import Section, Summarised
from pysmpec.core.errors import listing, logger
from pysmpec.modelling.lowering import Lowering
from pysmpec.modelling.overview import overview, sizes_of
from pysmpec.modelling.stochastic import StochasticModel
from pysmpec.program import uniqueness
from pysmpec.program.reformulations.scaling import scaled
from pysmpec.program.single_level.followers import Relation
from pysmpec.search.driver import plan_of

_INDIFFERENT = Relation.ALIGNED, Relation.OPPOSED
_OPTIMISTIC = "The answer is then the optimistic one: the equilibrium that the leader likes best."


@dataclass(frozen=True, eq=False, repr=False)
class Check(Summarised):
    """What ``Problem.check`` returns.

    Attributes
    ----------
    sizes
        The numbers of scenarios, of variables by role, and of pairs, equalities and constraints.
    p0
        Whether the paper's P0 assumption ``"holds"``, ``"fails"`` or is ``"unknown"``.
    unique
        True if the followers' equilibrium is unique; False if their structure allows several;
        None if that is unknown.
    scaling
        The least and the greatest unit that scaling finds, for the variables and for the rows.
    warnings
        Each is also logged.
    """

    sizes: dict[str, int]
    p0: str
    unique: bool | None
    scaling: dict[str, tuple[float, float]]
    warnings: list[str]
    _shown: tuple[Section, ...]

    def _sections(self) -> list[Section]:
        return list(self._shown)

    def _notes(self) -> Iterable[str]:
        return [f"Warning: {warning}" for warning in self.warnings]


@turn()
def check(model: StochasticModel) -> Check:
    lowering, structure, sizes = Lowering(model), model.structure, sizes_of(model)
    plain, instance = lowering.instance, scaled(lowering.instance)
    program, following = instance.program, {id(v) for v in structure.followers}
    added = [not structure.is_here_and_now] * (len(program.variables) - len(lowering.variables))
    followers = np.array([*(id(v) in following for v in lowering.variables), *added], dtype=bool)
    verdict, plan = uniqueness.classify(instance, followers), plan_of(plain)
    blocks = plan.structure.blocks
    # The test's random points may lie outside the domain on which the plan proved this.
    if verdict.p0 != "holds" and blocks and all(each.is_monotone for each in blocks):
        verdict = uniqueness.Verdict("holds", None, "the followers are monotone", True)

    if plan.structure.integer_followers:
        verdict = uniqueness.Verdict("unknown", None, "an integer follower has no KKT conditions")

    warnings = []
    # If its objective is theirs, ties change nothing.
    linear = None if plan.structure.program.early else plan.structure.linear_followers
    if verdict.is_unique is False and not (linear and linear.relation in _INDIFFERENT):
        warnings.append(
            f"The followers' equilibrium may not be unique: {verdict.reason}. {_OPTIMISTIC}"
        )
    used = {id(v) for v in structure.template.variables}
    if idle := [v.name for v in structure.leader if id(v) not in used and not v.fixed]:
        warnings.append(f"The leader's {listing(idle)} is in no constraint, pair or objective.")
    template = structure.template
    params = {id(p.parent_component()): p.parent_component() for p in template.uncertain}
    if certain := [
        p.name
        for p in template.params
        if id(p.parent_component()) in params and not template.is_uncertain(p)
    ]:
        warnings.append(f"The scenarios leave {listing(certain)} at the model's own value.")
    if len(model.data) < len(model.names):
        warnings.append(f"Of these lazy scenarios, only the first {len(model.data)} were checked.")
    for warning in warnings:
        logger.warning(warning)

    units = {"variables": program.variables.units, "rows": program.rows.units}
    scaling = {name: (float(u.min()), float(u.max())) for name, u in units.items() if len(u)}
    conditions = sizes["pairs"] + sizes["equalities"]
    unique = {True: "unique", False: "may not be unique", None: "not known to be unique"}
    facts = [
        (
            "count",
            f"{sizes['followers']} follower variables, and {conditions} pairs and equalities",
        ),
        ("P0 assumption", f"{verdict.p0}: {verdict.reason}"),
        ("equilibrium", unique[verdict.is_unique]),
    ]
    ranges = [(name, f"{low:.2g} to {high:.2g}") for name, (low, high) in scaling.items()]
    ranges.append(("objective", f"{abs(program.objective_unit):.2g}"))
    shown = (
        overview(model),
        Section("Followers", facts),
        Section("Plan", plan.described()),
        Section("Units that scaling divides by", ranges),
    )
    return Check(sizes, verdict.p0, verdict.is_unique, scaling, [*model.warnings, *warnings], shown)
