"""The source of this model is pysmpec/gallery/plant_investment.py."""

from pysmpec.gallery.plant_investment import *  # noqa: F403
from pysmpec.gallery.plant_investment import main

if __name__ == "__main__":
    main()
