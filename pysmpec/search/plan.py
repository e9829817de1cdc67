"""Chooses, from a problem's structure alone, a solver for each block, a search and its steps."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from pysmpec.core.options import Options
from pysmpec.core.risk import CVaR
from pysmpec.equilibria.oracle import Assignment, assign, provided
from pysmpec.equilibria.solver import Feature
from pysmpec.program.blocks import Block, Kind, Structure
from pysmpec.program.reformulations.kinks import has_kinks
from pysmpec.search import steps
from pysmpec.search.active_set.method import ActiveSet
from pysmpec.search.bounds import PROVERS
from pysmpec.search.bounds.prover import Prover
from pysmpec.search.breakpoints import BreakpointSearch
from pysmpec.search.extensive_mip import ExtensiveMip
from pysmpec.search.extensive_nlp import ExtensiveNlp
from pysmpec.search.integer_recourse import IntegerRecourse
from pysmpec.search.integers import INTEGER_SEARCHES
from pysmpec.search.integers.choices import IntegerSearch
from pysmpec.search.protocol import Ability, Search
from pysmpec.search.smoothing.method import Smoothing

#: A problem goes to the first whose needs are met, and that does not refuse it.
SEARCHES: tuple[type[Search], ...] = (
    ActiveSet,
    BreakpointSearch,
    IntegerRecourse,
    ExtensiveMip,
    Smoothing,
    ExtensiveNlp,
)
_EXTENSIVE = IntegerRecourse, ExtensiveMip, ExtensiveNlp
_OF_THE_PAPER = Smoothing, ExtensiveNlp


class Plan(NamedTuple):
    structure: Structure
    assignments: list[Assignment]
    search: type[Search]
    steps: list[steps.Step]  #: They run in turn. One of them runs the search.
    refusal: str | None  #: Why the implicit engine cannot run, if it cannot.

    @property
    def provides(self) -> Feature:
        return provided(self.assignments)

    @property
    def needs_means(self) -> bool:
        """Whether a chance or a CVaR must be rewritten, since the search knows only means."""
        return not (Ability.TAILS in self.search.takes or self.structure.program.holds_only_means)

    @property
    def integer_searches(self) -> tuple[IntegerSearch, ...]:
        """They choose the leader's integer variables, unless the search does so itself."""
        program = self.structure.program
        has_integers = program.integrality[: program.first_stage].any()
        return (
            INTEGER_SEARCHES if has_integers and Ability.INTEGERS not in self.search.takes else ()
        )

    def provers(self) -> Iterator[type[Prover]]:
        """One by one, since a refusal can take a while and only ``engine="global"`` asks."""
        return (p for p in PROVERS if p.needs in self.provides and not p.refusal(self.structure))

    def described(self) -> list[tuple[str, str]]:
        """The lines that ``problem.check()`` shows."""
        why = f", as {self.refusal}" if self.refusal else f", by {self.search.method}"
        lines = [("engine", self.search.name + why)]
        if self.integer_searches:
            lines.append(("integers", "every choice if they are few, and else branching"))
        lines.append(('engine="global"', next(self.provers()).method))
        kinds = Counter((_kind(each.block), each.solver.name) for each in self.assignments)
        lines += [
            (f"{count:,} block{'s' * (count > 1)}", f"{kind}: {solver}")
            for (kind, solver), count in kinds.items()
        ]
        return lines + [(f"step {k}", step.method) for k, step in enumerate(self.steps, 1)]


def plan_for(structure: Structure, options: Options) -> Plan:
    assignments, candidates = assign(structure), _candidates(structure, options)
    provides = provided(assignments)
    search = next(s for s in candidates if s.needs in provides and not s.refusal(structure))
    is_refused = Ability.MULTIPLIERS in search.takes and Smoothing in candidates
    refusal = Smoothing.refusal(structure) if is_refused else None
    return Plan(structure, assignments, search, _steps(structure, options, search), refusal)


def _candidates(structure: Structure, options: Options) -> tuple[type[Search], ...]:
    has_recourse, is_paper = structure.instance.has_recourse, not options.schedule.polish
    # The paper's penalty acts on the recourse variables, which only the extensive form has.
    is_penalised = has_recourse and is_paper and options.engine != "implicit"
    # A here-and-now problem has no second stage, in which a held CVaR's excess could go.
    has_tail = has_recourse and any(isinstance(h.how, CVaR) for h in structure.program.holds)
    if (options.engine == "extensive" or is_penalised) and not has_tail:
        return _EXTENSIVE
    has_integers = any(block.has_integers for block in structure.blocks)
    return _OF_THE_PAPER if is_paper and not has_integers else SEARCHES


def _steps(structure: Structure, options: Options, search: type[Search]) -> list[steps.Step]:
    if not options.schedule.polish:  # The paper's method, with nothing before or after it.
        return [steps.LocalSearch()]
    program = structure.program
    is_plain = not structure.instance.has_recourse and all(b.is_plain for b in structure.blocks)
    takes_proposals = Ability.PROPOSALS in search.takes and options.engine in ("auto", "global")
    # Ipopt's extensive form knows no integers, no chance or CVaR, and no pessimism.
    is_flat = (
        program.holds_only_means and program.tie_break is None and not program.integrality.any()
    )
    wanted: dict[steps.Step, bool] = {
        # A pessimist ends a clear margin short of a tie, where a nearer start would beat it.
        steps.WarmStart(): program.tie_break is None,
        steps.LocalSearch(): True,
        steps.Proposals(): takes_proposals and not (is_plain or program.holds),
        steps.Polish(has_extensive_form=is_flat): True,
        steps.DirectSearch(): has_kinks(program),
    }
    return [step for step, is_wanted in wanted.items() if is_wanted]


def _kind(block: Block) -> str:
    if block.kind == Kind.CHOICE:
        return "second stage"
    shapes = {
        Kind.LINEAR: "linear program",
        Kind.CONVEX: "monotone and affine" if block.form else "monotone",
        Kind.UNIQUE: "one equilibrium",
        Kind.GENERAL: "may have separate equilibria",
    }
    if block.reacts_to_second_stage:
        return "second stage with followers behind it"
    return shapes[block.kind] + ", with a second stage" * block.has_second_stage
