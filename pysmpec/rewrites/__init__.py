"""Rewrites of an Instance, each with the way back; and its scaling."""

from pysmpec.program.instance import Instance
from pysmpec.rewrites.kinks import without_kinks
from pysmpec.rewrites.repeats import without_repeats
from pysmpec.rewrites.rewrite import Rewrite, Rewritten

#: In the order in which they run.
REWRITES: tuple[Rewrite, ...] = (without_repeats, without_kinks)


def rewritten(instance: Instance, rewrites: tuple[Rewrite, ...] = REWRITES) -> Rewritten:
    whole = Rewritten(instance, lambda point: point, lambda point: point)
    for rewrite in rewrites:
        if step := rewrite(whole.instance):
            whole = whole.then(step)
    return whole
