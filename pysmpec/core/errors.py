"""What we raise on bad input, where we log, and the phrases that the messages share."""

import difflib
import importlib
import logging
from collections.abc import Iterable
from types import ModuleType

logger = logging.getLogger("pysmpec")

#: The remedy for a model that may have several leaders.
AS_A_GAME = (
    "For rival leaders, declare their Vars and Objectives outside every Follower, and call "
    "solve_game(model, scenarios, leaders=[(objective, [Vars]), ...])."
)


class Error(Exception):
    """Base of every error that pysmpec raises on purpose."""


class ModelError(Error, ValueError):
    """The Pyomo model, or the way it was declared, cannot be solved as it stands."""


class DataError(Error, ValueError):
    """Scenarios, options or a file hold something that cannot be used."""


class MissingExtraError(Error, ImportError):
    """An optional package is needed and not installed."""


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence to append to an error about an unknown name."""
    names = list(known)
    folded = {each.casefold(): each for each in names}
    if close := difflib.get_close_matches(name.casefold(), folded, n=1):
        return f" Did you mean {folded[close[0]]!r}?"
    return f" The choices are {listing(names)}." if names else ""


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names, and count the rest."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"This needs the package {package!r}, from pysmpec's {extra!r} extra. "
            f"Install it with: pip install {package}"
        ) from error
