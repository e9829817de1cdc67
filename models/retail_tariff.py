"""The source of this model is pysmpec/gallery/retail_tariff.py."""

from pysmpec.gallery.retail_tariff import *  # noqa: F403
from pysmpec.gallery.retail_tariff import main

if __name__ == "__main__":
    main()
