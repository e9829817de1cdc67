"""``python -m pysmpec.precompile`` compiles the kernel for this environment, if need be."""

import os

import pysmpec
from pysmpec import gallery
from pysmpec.backends.kernel.cache import Cache


def use_whole_kernel() -> None:
    """Between them, these small solves call each function, with the types of any other solve."""
    for name in ("picnic", "city_tolls", "nodal_market"):
        pysmpec.solve(getattr(gallery, name).problem, starts=2, threads=1).certificate()


def main() -> None:
    os.environ["PYSMPEC_COMPILE"], Cache.is_installing = "always", True
    use_whole_kernel()


if __name__ == "__main__":
    main()
