"""The source of this model is pysmpec/gallery/stackelberg_cournot.py."""

from pysmpec.gallery.stackelberg_cournot import *  # noqa: F403
from pysmpec.gallery.stackelberg_cournot import main

if __name__ == "__main__":
    main()
