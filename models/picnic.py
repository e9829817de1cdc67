"""The source of this model is pysmpec/gallery/picnic.py."""

from pysmpec.gallery.picnic import *  # noqa: F403
from pysmpec.gallery.picnic import main

if __name__ == "__main__":
    main()
