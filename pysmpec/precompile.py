"""``python -m pysmpec.precompile`` compiles all of the kernel that is not yet on disk."""

import os

import pysmpec
from pysmpec import gallery


def use_whole_kernel() -> None:
    """Between them, these small solves call each function, with the types of any other solve."""
    for name in ("picnic", "city_tolls", "nodal_market"):
        pysmpec.solve(getattr(gallery, name).problem, starts=2, threads=1).certificate()


if __name__ == "__main__":
    os.environ["PYSMPEC_COMPILE"] = "always"
    use_whole_kernel()
