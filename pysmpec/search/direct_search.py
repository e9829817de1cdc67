"""Direct search: tests a decision by trying its neighbours, where derivatives cannot be trusted."""

from dataclasses import replace

import numpy as np

from pysmpec.backends.ipopt.adapter import DIVERGED
from pysmpec.core.notes import Code, note
from pysmpec.core.status import Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.program.run import Evaluation
from pysmpec.search.incumbent import Incumbent

_LARGEST, _SMALLEST = 1e-2, 1e-6


def probe(oracle: Oracle, incumbent: Incumbent, start: Evaluation, seed: int) -> Evaluation:
    """Move to better neighbours, ever nearer, until there is none. Run this under a budget."""
    program, random = oracle.structure.program, np.random.default_rng(seed)
    lower, upper = (bound[: program.first_stage] for bound in program.box)
    here, size, axes = start, _LARGEST, np.eye(program.first_stage)
    while size >= _SMALLEST and len(axes):
        if abs(here.point.first_stage).max() > DIVERGED:
            return here
        turned = np.linalg.qr(random.normal(size=axes.shape))[0][: len(axes) * (len(axes) > 1)]
        x, cost = here.point.first_stage, here.measure.objective
        for direction in np.vstack([axes, -axes, turned, -turned]):
            point = np.clip(x + size * abs(x).max(initial=1) * direction, lower, upper)
            found = oracle.evaluate(point)
            is_sound = found.is_feasible and found.measure.relative <= max(
                start.measure.relative, 1e-10
            )
            if is_sound and found.measure.objective < cost - 1e-9 * max(1, abs(cost)):
                here, size = incumbent.offer(found.unfinished()), 8 * size
                break
        size /= 4
    notes = here.notes + note(Code.DIRECT_SEARCH)
    return replace(here, status=Status.CONVERGED, notes=notes, history=start.history)
