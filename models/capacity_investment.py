"""The source of this model is pysmpec/gallery/capacity_investment.py."""

from pysmpec.gallery.capacity_investment import *  # noqa: F403
from pysmpec.gallery.capacity_investment import main

if __name__ == "__main__":
    main()
