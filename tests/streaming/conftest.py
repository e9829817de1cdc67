import pytest

from pysmpec.streaming import solving


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """So that a few thousand scenarios are already too many for one sample."""
    monkeypatch.setattr(solving, "_SAMPLE", (2**10, 2**23))
    monkeypatch.setattr(solving, "_CHUNK", (2**11, 2**23))
