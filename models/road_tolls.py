"""The source of this model is pysmpec/gallery/road_tolls.py."""

from pysmpec.gallery.road_tolls import *  # noqa: F403
from pysmpec.gallery.road_tolls import main

if __name__ == "__main__":
    main()
