"""The source of this model is pysmpec/gallery/nodal_market.py."""

from pysmpec.gallery.nodal_market import *  # noqa: F403
from pysmpec.gallery.nodal_market import main

if __name__ == "__main__":
    main()
