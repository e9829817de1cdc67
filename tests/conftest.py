import os
import signal

import matplotlib
import pytest
from hypothesis import settings

# Most problems here are small enough to run in plain Python, but the compiled code is under test.
os.environ.setdefault("PYSMPEC_COMPILE", "always")
# A shell's background job starts with Ctrl-C ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=["implicit", "extensive"])
def engine(request):
    return request.param
