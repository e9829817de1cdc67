"""Proofs: global bounds for ``engine="global"``, and certificates of infeasibility and of rays."""

from collections.abc import Iterator
from dataclasses import replace

from pysmpec.core.clock import Stop
from pysmpec.core.errors import ModelError
from pysmpec.core.status import Status
from pysmpec.equilibria.solver import Feature
from pysmpec.program.blocks import Structure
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


def provers_for(structure: Structure, provides: Feature) -> Iterator[type[Prover]]:
    """One by one, since a refusal can take a while."""
    return (each for each in PROVERS if each.needs in provides and not each.refusal(structure))


def with_global_bound(run: Run, base: Instance, solve: Solve, answer: Answer) -> Answer:
    found = answer.best
    if not (found.is_proven or found.status == Status.INTERRUPTED):
        if base.program.tie_break is not None:
            raise ModelError(NEEDS_DEFAULTS)
        oracle, incumbent = answer.oracle(run), Incumbent(answer.instance, run.options)
        incumbent.best, ending = found, None
        try:
            provers = provers_for(oracle.structure, oracle.provides)
            any(prover(run, oracle, incumbent, solve).prove() for prover in provers)
        except Stop as stop:
            ending = stop.status
        announce_bound(run, incumbent)
        found = incumbent.global_verdict(ending)
    optima = [found] * (found.point is not answer.best.point) + answer.optima
    return answer._replace(best=replace(found, engine="global"), optima=optima)
