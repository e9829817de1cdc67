"""Says whether the implicit engine applies, without loading it."""

import numpy as np

from pysmpec.basics.algebra import depends
from pysmpec.program.instance import Instance


def obstacle(instance: Instance) -> str | None:
    """Why the implicit engine cannot take this instance, if it cannot."""
    program = instance.program
    if instance.has_second_stage:
        return "the leader has second-stage variables"
    if instance.has_recourse:
        return None
    local = program.local_symbols
    if not np.all(depends(program.first.values, local) | depends(program.second.values, local)):
        return "a pair holds no follower variable"
    if len(program.first) + depends(program.equalities.values, local).sum() != program.local:
        return "the followers have more pairs and equalities than variables"
    return None
