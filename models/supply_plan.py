"""The source of this model is pysmpec/gallery/supply_plan.py."""

from pysmpec.gallery.supply_plan import *  # noqa: F403
from pysmpec.gallery.supply_plan import main

if __name__ == "__main__":
    main()
