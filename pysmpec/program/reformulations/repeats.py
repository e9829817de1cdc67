"""Merges equal scenarios, so that listing one twice changes neither the answer nor the work."""

from dataclasses import replace

import numpy as np

from pysmpec.core.factored import rows_of
from pysmpec.core.holds import Chance
from pysmpec.program.instance import Instance, Point
from pysmpec.program.reformulations.rewrite import Rewritten


def without_repeats(instance: Instance) -> Rewritten | None:
    data = instance.data
    if any(isinstance(each.how, Chance) for each in instance.program.holds):
        return None  # A chance may be met in one copy of a scenario, and not in another.
    # Equal rows have equal hashes, and sorting those is far quicker than sorting the rows.
    hashes = np.zeros(len(data), np.uint64)
    for values in data.T:
        hashes ^= (values + 0.0).view(np.uint64)
        hashes ^= hashes >> np.uint64(31)
        hashes *= np.uint64(0x9E3779B97F4A7C15)
    if np.diff(np.sort(hashes)).all():
        return None
    _, firsts, places = np.unique(hashes, return_index=True, return_inverse=True)
    firsts = firsts[places]
    differs = np.flatnonzero((data != data[firsts]).any(axis=1))
    firsts[differs] = differs
    kept, places = np.unique(firsts, return_inverse=True)
    weights = np.bincount(places, instance.probabilities)
    return Rewritten(
        replace(instance, data=data[kept], probabilities=weights),
        lambda point: Point(point.first_stage, rows_of(point.per_scenario, kept)),
        lambda point: Point(point.first_stage, rows_of(point.per_scenario, places)),
    )
