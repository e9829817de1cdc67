"""Proofs: global bounds for ``engine="global"``, and certificates of infeasibility and of rays."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from pysmpec.core.clock import Stop
from pysmpec.core.errors import ModelError
from pysmpec.core.status import STOPS, Status
from pysmpec.equilibria.solver import Feature
from pysmpec.program.blocks import Kind, Structure
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.program.instance import Instance
from pysmpec.program.run import Run
from pysmpec.search.bounds.breakpoints import ByBreakpoints
from pysmpec.search.bounds.extensive_mip import ByExtensiveForm
from pysmpec.search.bounds.options import ByOptions
from pysmpec.search.bounds.prover import Prover, announce_bound
from pysmpec.search.bounds.vertex_enumeration import ByVertices
from pysmpec.search.incumbent import Incumbent
from pysmpec.search.optimism import NEEDS_DEFAULTS
from pysmpec.search.protocol import Answer, Solve

#: A problem goes to the first that does not refuse it.
PROVERS: tuple[type[Prover], ...] = (ByBreakpoints, ByVertices, ByOptions, ByExtensiveForm)
_LINEAR = Kind.LINEAR, Kind.CHOICE
_MODEST_VARIABLES, _MODEST_WORK = 3000, 3e6  # The second is in nodes times variables.


def provers_for(structure: Structure, provides: Feature) -> Iterator[type[Prover]]:
    """One by one, since a refusal can take a while."""
    every = () if structure.integer_followers else PROVERS  # They rest on KKT conditions.
    return (each for each in every if each.needs in provides and not each.refusal(structure))


def with_global_bound(run: Run, base: Instance, solve: Solve, answer: Answer) -> Answer:
    found = answer.best
    if not (found.is_proven or found.status == Status.INTERRUPTED):
        if base.program.tie_break is not None and not len(base.program.follower_costs):
            raise ModelError(NEEDS_DEFAULTS)
        oracle, incumbent = answer.oracle(run), Incumbent(answer.instance, run.options)
        ending: Status | None = None
        incumbent.best = found
        incumbent.raise_bound(found.bound)
        try:
            run.clock.check()
            provers = provers_for(oracle.structure, oracle.provides)
            if not any(prover(run, oracle, incumbent, solve).prove() for prover in provers):
                ending = found.status if found.status in STOPS else None
        except Stop as stop:
            ending = stop.status
        announce_bound(run, incumbent)
        found = incumbent.global_verdict(ending)
    optima = [found] * (found.point is not answer.best.point) + answer.optima
    return answer._replace(best=replace(found, engine="global"), optima=optima)


def is_worth_bounding(structure: Structure) -> bool:
    """By default: a small problem with integer decisions, and with linear programs behind them."""
    instance, program = structure.instance, structure.program
    if not program.integrality[: program.first_stage].any() or program.tie_break is not None:
        return False
    is_linear = all(each.form and each.kind in _LINEAR for each in structure.blocks)
    return is_linear and not instance.is_sample and instance.size <= _MODEST_VARIABLES


def with_modest_bound(run: Run, base: Instance, solve: Solve, answer: Answer) -> Answer:
    """Within a budget of nodes. Where the gap stays open, the status stays as it was."""
    found, instance = answer.best, answer.instance
    if found.is_proven or found.status not in (Status.CONVERGED, Status.ITERATION_LIMIT):
        return answer
    if Formulation(instance.program, instance.data[0]).unknown_function:
        return answer
    incumbent, nodes = Incumbent(instance, run.options), int(_MODEST_WORK / instance.size)
    incumbent.best = found
    incumbent.raise_bound(found.bound)
    with suppress(Stop), run.clock.sharing(0.5):
        ByExtensiveForm(run, answer.oracle(run), incumbent, solve, nodes).prove()
    is_interrupted = run.clock.cause == Status.INTERRUPTED
    found = incumbent.modest_verdict(Status.INTERRUPTED if is_interrupted else None)
    optima = [found] * (found.point is not answer.best.point) + answer.optima
    return answer._replace(best=found, optima=optima)
