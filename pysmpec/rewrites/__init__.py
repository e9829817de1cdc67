"""Rewrites of an Instance, each with the way back; and its scaling."""

from pysmpec.program.instance import Instance
from pysmpec.rewrites.kinks import without_kinks
from pysmpec.rewrites.pessimism import with_worst_ties
from pysmpec.rewrites.repeats import without_repeats
from pysmpec.rewrites.rewrite import Rewrite, Rewritten, unchanged

#: In the order in which they run. The last changes the question, so no schedule skips it.
REWRITES: tuple[Rewrite, ...] = (without_repeats, without_kinks, with_worst_ties)


def rewritten(instance: Instance, rewrites: tuple[Rewrite, ...] = REWRITES) -> Rewritten:
    whole = unchanged(instance)
    for rewrite in rewrites:
        if step := rewrite(whole.instance):
            whole = whole.then(step)
    return whole
