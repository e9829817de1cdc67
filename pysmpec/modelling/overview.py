"""A problem's sizes, and how they are shown."""

from pysmpec.core.display import Section
from pysmpec.core.errors import listing
from pysmpec.modelling.pairs import Row
from pysmpec.modelling.roles import equations
from pysmpec.modelling.stochastic import StochasticModel


def title(form: str, scenarios: int) -> str:
    if form == "mpec":
        return "MPEC"
    count = "1 scenario" if scenarios == 1 else f"{scenarios:,} scenarios"
    return f"{form.replace('_', '-').capitalize()}, {count}"


def sizes_of(model: StochasticModel) -> dict[str, int]:
    structure, template = model.structure, model.structure.template
    used = {id(v) for v in template.variables}
    equalities = sum(isinstance(c, Row) for c in equations(template, structure.followers))
    return {
        "scenarios": len(model.probabilities),
        "uncertain": len(template.uncertain),
        "leader": sum(id(v) in used for v in structure.leader),
        "second_stage": sum(id(v) in used for v in structure.second_stage),
        "followers": len(structure.followers),
        "pairs": len(template.pairs),
        "equalities": equalities,
        "constraints": len(template.rows) - equalities,
    }


def overview(model: StochasticModel) -> Section:
    structure, sizes = model.structure, sizes_of(model)

    def described(count: int, parts: list) -> str:
        names = list(dict.fromkeys(each.parent_component().name for each in parts))
        return f"{count:,}: {', '.join(names[:5])}{', ...' * (len(names) > 5)}" if count else ""

    objective = structure.template.objective
    early = [v for v in structure.followers if id(v) in structure.first_stage.early]
    sense = "minimise" if structure.template.sense > 0 else "maximise"
    rows = [
        ("objective", "none" if objective is None else f"{sense} {objective.name}"),
        ("risk", str(model.risk or "")),
        ("ties", "the worst for the leader" * (model.ties == "worst")),
        (
            "held",
            listing(dict.fromkeys(each.name for each, _ in structure.template.held))
            if structure.template.held
            else "",
        ),
        ("uncertain Params", described(sizes["uncertain"], structure.template.uncertain)),
        ("leader", described(sizes["leader"], structure.leader)),
        ("first stage", described(len(early), early)),
        ("second stage", described(sizes["second_stage"], structure.second_stage)),
        ("followers", described(sizes["followers"], structure.followers)),
        ("pairs", described(sizes["pairs"], [pair.source for pair in structure.pairs])),
        ("equalities", f"{sizes['equalities'] or ''}"),
        ("other constraints", f"{sizes['constraints'] or ''}"),
    ]
    return Section(title(structure.form, sizes["scenarios"]), [row for row in rows if row[1]])
