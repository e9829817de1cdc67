"""The source of this model is pysmpec/gallery/two_leaders.py."""

from pysmpec.gallery.two_leaders import *  # noqa: F403
from pysmpec.gallery.two_leaders import main

if __name__ == "__main__":
    main()
