"""The source of this model is pysmpec/gallery/strategic_bidding.py."""

from pysmpec.gallery.strategic_bidding import *  # noqa: F403
from pysmpec.gallery.strategic_bidding import main

if __name__ == "__main__":
    main()
