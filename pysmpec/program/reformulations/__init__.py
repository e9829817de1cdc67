"""Rewrites of an Instance, each with the way back; and its scaling."""

from pysmpec.program.instance import Instance
from pysmpec.program.reformulations.kinks import without_kinks
from pysmpec.program.reformulations.pessimism import with_worst_ties
from pysmpec.program.reformulations.repeats import without_repeats
from pysmpec.program.reformulations.rewrite import Rewrite, Rewritten, unchanged
from pysmpec.program.reformulations.stages import with_stages_settled

#: In the order in which they run.
REWRITES: tuple[Rewrite, ...] = (
    without_repeats,
    without_kinks,
    with_stages_settled,
    with_worst_ties,
)


def rewritten(instance: Instance, rewrites: tuple[Rewrite, ...] = REWRITES) -> Rewritten:
    whole = unchanged(instance)
    for rewrite in rewrites:
        if step := rewrite(whole.instance):
            whole = whole.then(step)
    return whole
