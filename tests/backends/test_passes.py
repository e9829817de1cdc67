"""A pass joins its chunks in one order, and stops between them."""

import numpy as np
import pytest

from pysmpec.backends.dask.passes import Passes
from pysmpec.core.clock import Clock, Stop

da = pytest.importorskip("dask.array")


@pytest.mark.parametrize(
    ("count", "expected"),
    [(1, 0), (3, (0, 1, 2)), (9, (tuple(range(8)), (8,)))],
)
def test_neighbours_are_joined_eight_at_a_time(count, expected):
    chunks = da.arange(count, chunks=1)
    assert Passes(None, Clock()).reduce(chunks, np.ndarray.item, tuple) == expected


def test_no_chunk_is_begun_after_the_time_limit(monkeypatch):
    begun = []
    monkeypatch.setattr("pysmpec.core.clock.now", lambda: 10.0 * len(begun))
    with pytest.raises(Stop):
        Passes(None, Clock(25)).reduce(da.arange(20, chunks=1), begun.append, list)
    assert len(begun) == 3
