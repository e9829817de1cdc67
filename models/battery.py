"""The source of this model is pysmpec/gallery/battery.py."""

from pysmpec.gallery.battery import *  # noqa: F403
from pysmpec.gallery.battery import main

if __name__ == "__main__":
    main()
