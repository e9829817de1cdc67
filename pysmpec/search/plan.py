"""Chooses, from a problem's structure alone, a solver for each block, a search and its steps."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from pysmpec.core.errors import listing
from pysmpec.core.holds import Chance
from pysmpec.core.options import Options
from pysmpec.core.risk import CVaR
from pysmpec.core.settings import SETTINGS
from pysmpec.equilibria.oracle import Assignment, Oracle, assign, provided
from pysmpec.equilibria.solver import Feature
from pysmpec.equilibria.stages.coupled import CoupledOracle
from pysmpec.program.blocks import MOST_BRANCHED, Block, Kind, Structure
from pysmpec.program.instance import Instance
from pysmpec.program.jumps import has_jumps
from pysmpec.program.program import Program
from pysmpec.program.reformulations import REWRITES, rewritten
from pysmpec.program.reformulations.kinks import has_kinks
from pysmpec.program.reformulations.pessimism import with_worst_ties
from pysmpec.program.reformulations.rewrite import Rewritten
from pysmpec.program.reformulations.scaling import scaled
from pysmpec.program.reformulations.stages import in_one_scenario, with_stages_settled
from pysmpec.program.run import Run
from pysmpec.search import steps
from pysmpec.search.active_set.large import DearScenarios, ManyDecisions
from pysmpec.search.active_set.method import ActiveSet
from pysmpec.search.bounds import (
    is_worth_bounding,
    provers_for,
    with_global_bound,
    with_modest_bound,
)
from pysmpec.search.bounds.infeasibility import with_feasibility_decided
from pysmpec.search.branch_and_cut.benders import Benders
from pysmpec.search.branch_and_cut.extensive import SingleLevelMip
from pysmpec.search.branch_and_cut.integer_followers import ValueFunctionCuts
from pysmpec.search.branch_generation import BranchGeneration
from pysmpec.search.breakpoints import BreakpointSearch
from pysmpec.search.chances import AsMeans, ByKeptSets
from pysmpec.search.extensive_mip import ExtensiveMip
from pysmpec.search.extensive_nlp import ExtensiveNlp
from pysmpec.search.integer_recourse import IntegerRecourse
from pysmpec.search.integers.method import ByIntegers
from pysmpec.search.optimism import NEEDS_DEFAULTS, NEEDS_REGIONS, with_note_on_ties
from pysmpec.search.protocol import Ability, Decomposition, Review, Search
from pysmpec.search.rescaling import rescaled
from pysmpec.search.smoothing.method import Smoothing
from pysmpec.search.stages.coupled import BySmoothing
from pysmpec.search.stages.in_turn import ActiveSetInTurn, InTurnOracle, NeighbourhoodsInTurn

#: A problem goes to the first whose needs are met, and that does not refuse it.
SEARCHES: tuple[type[Search], ...] = (
    ValueFunctionCuts,
    Benders,
    SingleLevelMip,
    ManyDecisions,
    ActiveSet,
    DearScenarios,
    BreakpointSearch,
    IntegerRecourse,
    BranchGeneration,
    ExtensiveMip,
    Smoothing,
    ExtensiveNlp,
)
_EXTENSIVE = SingleLevelMip, IntegerRecourse, ExtensiveMip, ExtensiveNlp
_OF_THE_PAPER = Smoothing, ExtensiveNlp

_REPAIRS = (
    Review("without a feasible point, find one or prove there is none", with_feasibility_decided),
    Review("where the units were far off, seek a ray, or solve again in new ones", rescaled),
)
_GLOBAL_BOUND = Review("bound the optimum, until the gap is closed", with_global_bound)
_MODEST_BOUND = Review(
    "bound the optimum on the extensive form, within a budget", with_modest_bound
)
_TIES = Review(
    "test whether the answer rests on a tie of the followers",
    lambda run, _base, _solve, answer: with_note_on_ties(run, answer),
)


class Plan(NamedTuple):
    structure: Structure
    assignments: list[Assignment]
    search: type[Search]
    refusal: str | None  #: Why the implicit engine cannot run, if it cannot.
    objection: str | None  #: Why the search cannot be a pessimist's, if it must be.
    decomposition: type[Decomposition] | None  #: If any, the steps run on its subproblems.
    steps: list[steps.Step]  #: They run in turn. One of them runs the search.
    nudges: bool = False  #: Whether to move the model's own start a little.
    repairs: Sequence[Review] = ()  #: They follow the steps, within the search's share of the time.
    conclusions: Sequence[Review] = ()  #: They come last.

    @property
    def provides(self) -> Feature:
        return provided(self.assignments)

    def described(self) -> list[tuple[str, str]]:
        """The lines that ``problem.check()`` shows."""
        why = f", as {self.refusal}" if self.refusal else f", by {self.search.method}"
        lines = [("engine", self.search.name + why)]
        is_staged = bool(self.structure.program.early)
        if not is_staged and (followers := self.structure.linear_followers):
            lines.append(("structure", followers.relation.description))
        if self.decomposition:
            lines.append(("subproblems", self.decomposition.method))
        proof = "the same, until the gap is closed"
        if is_staged:
            proof = "a bound on the deterministic equivalent"
        elif Ability.PROOF not in self.search.takes:
            proof = next(provers_for(self.structure, self.provides)).method
        lines.append(('engine="global"', proof))
        kinds = Counter((_kind(each.block), each.solver.name) for each in self.assignments)
        lines += [
            (f"{count:,} block{'s' * (count > 1)}", f"{kind}: {solver}")
            for (kind, solver), count in kinds.items()
        ]
        every: list[steps.Step | Review] = [*self.steps, *self.repairs, *self.conclusions]
        return lines + [(f"step {k}", step.method) for k, step in enumerate(every, 1)]


def planned(plain: Instance, options: Options) -> tuple[Rewritten, Plan]:
    """The rewrites of an instance in the user's units, and the plan for what they give."""
    # Pessimism changes the question, so even the paper's plan has that rewrite.
    listed = REWRITES if options.schedule.polish else (with_stages_settled, with_worst_ties)
    rewrites = rewritten(plain, listed)
    if options.engine in ("extensive", "global") or not options.schedule.polish:
        rewrites = rewrites.then(rewritten(rewrites.instance, (in_one_scenario,)))
    instance = scaled(rewrites.instance) if options.schedule.scale else rewrites.instance
    return rewrites, plan_for(Structure(instance), options)


def oracle_for(
    run: Run, structure: Structure, assignments: Sequence[Assignment] | None = None
) -> Oracle:
    if not structure.program.early:
        return Oracle(run, structure, assignments)
    return (InTurnOracle if structure.is_in_turn else CoupledOracle)(run, structure)


def plan_for(structure: Structure, options: Options) -> Plan:
    if structure.program.early:
        return _staged_plan(structure)
    is_paper, is_pessimist = not options.schedule.polish, structure.program.tie_break is not None
    if structure.integer_followers:
        return _for_integer_followers(structure, options)
    assignments, candidates = assign(structure), _candidates(structure, options, is_paper)
    provides = provided(assignments)
    search = next(s for s in candidates if s.needs in provides and not s.refusal(structure))
    is_refused = Ability.MULTIPLIERS in search.takes and Smoothing in candidates
    refusal = Smoothing.refusal(structure) if is_refused else None
    decomposition, objection = _decomposition(structure.program, search), None
    if is_pessimist and decomposition is not ByIntegers:  # Integers alone need only evaluations.
        if is_paper or options.engine in ("extensive", "global"):
            objection = NEEDS_DEFAULTS
        elif Ability.PESSIMISM not in search.takes:
            objection = NEEDS_REGIONS
    plan = partial(Plan, structure, assignments, search, refusal, objection, decomposition)
    if is_paper:  # Its method, with nothing before or after it.
        return plan([steps.LocalSearch()], conclusions=[_TIES] * is_pessimist)
    conclusions = [_TIES]
    if options.engine == "global":
        conclusions = [_GLOBAL_BOUND, _TIES]
    elif decomposition is ByIntegers and options.local_solves > 1 and is_worth_bounding(structure):
        conclusions = [_MODEST_BOUND, _TIES]
    return plan(_steps(structure, options, search), True, _REPAIRS, conclusions)


def _staged_plan(structure: Structure) -> Plan:
    """Where the followers decide early. No step may give a scenario its own early variables."""
    program, assignments = structure.program, assign(structure.later)
    has_integers = program.integrality[: program.first_stage].any()
    if not structure.is_in_turn:
        decomposition = ByIntegers if has_integers else BySmoothing
        return Plan(structure, assignments, Smoothing, None, None, decomposition, [])
    # The points of a line each need a solve of the first stage, so lines cost more than elsewhere.
    is_cheap = Feature.BASES in provided(assignments)
    is_cheap &= program.first_stage <= SETTINGS.many_decisions // 4
    search = ActiveSetInTurn if is_cheap else NeighbourhoodsInTurn
    listed: list[steps.Step] = [steps.WarmStart(), steps.LocalSearch(), steps.Polish(False)]
    assignments = assign(structure.first) + assignments
    return Plan(
        structure,
        assignments,
        search,
        None,
        None,
        ByIntegers if has_integers else None,
        listed,
        True,
    )


def _for_integer_followers(structure: Structure, options: Options) -> Plan:
    """Every other search, step and review would take their KKT conditions for their problem."""
    every: list[steps.Step] = [steps.WarmStart(), steps.LocalSearch(is_single=True)]
    objection = None
    if options.engine == "extensive" or not options.schedule.polish:
        objection = (
            f"{listing(each.name for each in structure.integer_followers)} has integer variables, "
            'and so no optimality (KKT) conditions for smoothing or engine="extensive" to work on. '
            "Leave engine and schedule at their defaults."
        )
    conclusions = [_GLOBAL_BOUND] * (options.engine == "global") + [_TIES]
    rest = ValueFunctionCuts, None, objection, None, every, False, (), conclusions
    return Plan(structure, assign(structure), *rest)


def _candidates(structure: Structure, options: Options, is_paper: bool) -> tuple[type[Search], ...]:
    has_recourse = structure.instance.has_recourse
    # The paper's penalty acts on the recourse variables, which only the extensive form has.
    is_penalised = has_recourse and is_paper and options.engine != "implicit"
    # A here-and-now problem has no second stage, in which a held CVaR's excess could go.
    has_tail = has_recourse and any(isinstance(h.how, CVaR) for h in structure.program.holds)
    # With one scenario the implicit engine saves nothing, and it would search for each equilibrium.
    is_flat = structure.instance.written_out and any(
        each.kind == Kind.GENERAL and each.pairs > MOST_BRANCHED for each in structure.blocks
    )
    if (options.engine == "extensive" or is_penalised or is_flat) and not has_tail:
        return _EXTENSIVE
    has_integers = any(block.has_integers for block in structure.blocks)
    return _OF_THE_PAPER if is_paper and not has_integers else SEARCHES


def _decomposition(program: Program, search: type[Search]) -> type[Decomposition] | None:
    if program.integrality[: program.first_stage].any() and Ability.INTEGERS not in search.takes:
        return ByIntegers
    if program.holds_only_means or Ability.TAILS in search.takes:
        return None
    return ByKeptSets if any(isinstance(h.how, Chance) for h in program.holds) else AsMeans


def _steps(structure: Structure, options: Options, search: type[Search]) -> list[steps.Step]:
    program = structure.program
    is_plain = not structure.instance.has_recourse and all(b.is_plain for b in structure.blocks)
    takes_proposals = Ability.PROPOSALS in search.takes and options.engine in ("auto", "global")
    # A large monotone block has no other equilibria to propose, and its extensive form is dear.
    takes_proposals &= not all(
        b.is_monotone and b.pairs >= SETTINGS.many_pairs for b in structure.blocks
    )
    # Ipopt's extensive form knows no integers, no chance or CVaR, and no pessimism.
    is_flat = (
        program.holds_only_means and program.tie_break is None and not program.integrality.any()
    )
    jumps = bool(program.first_stage) and has_jumps(program)
    wanted: dict[steps.Step, bool] = {
        # A pessimist ends a clear margin short of a tie, where a nearer start would beat it.
        steps.WarmStart(): program.tie_break is None,
        steps.LocalSearch(is_single=jumps): True,
        steps.Proposals(): takes_proposals and not (is_plain or program.holds),
        steps.Polish(has_extensive_form=is_flat): True,
        steps.AcrossJumps(): jumps,
        steps.DirectSearch(): has_kinks(program),
    }
    return [step for step, is_wanted in wanted.items() if is_wanted]


def _kind(block: Block) -> str:
    if block.kind == Kind.CHOICE:
        return "second stage"
    shapes = {
        Kind.LINEAR: "linear program",
        Kind.CONVEX: "monotone and affine" if block.form else "monotone",
        Kind.INTEGER: "mixed-integer program",
        Kind.UNIQUE: "one equilibrium",
        Kind.GENERAL: "may have separate equilibria",
    }
    if block.reacts_to_second_stage:
        return "second stage with followers behind it"
    return shapes[block.kind] + ", with a second stage" * block.has_second_stage
