"""Models to run, read and copy.

Each module defines ``build_model()``, ``model``, ``scenarios`` and ``problem``, and solves nothing
on import. A game has ``leaders`` in place of ``problem``.
``python -m pysmpec.gallery.picnic`` solves one.

Examples
--------
>>> from pysmpec.gallery import picnic
>>> len(picnic.scenarios)
3
"""

from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules
from types import ModuleType

from pysmpec.core.errors import did_you_mean

# A wheel has the files of models/ beside this one. A checkout has them one folder up.
_SHIPPED = Path(__file__).with_suffix("")
__path__ = [str(_SHIPPED if _SHIPPED.is_dir() else Path(__file__).parents[1] / "models")]


def __dir__() -> list[str]:
    return sorted(each.name for each in iter_modules(__path__))


def __getattr__(name: str) -> ModuleType:
    if name not in __dir__():
        raise AttributeError(f"The gallery has no model {name!r}.{did_you_mean(name, __dir__())}")
    return import_module(f"{__name__}.{name}")
