"""The source of this model is pysmpec/gallery/city_tolls.py."""

from pysmpec.gallery.city_tolls import *  # noqa: F403
from pysmpec.gallery.city_tolls import main

if __name__ == "__main__":
    main()
