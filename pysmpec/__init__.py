"""Stochastic mathematical programs with equilibrium constraints, on Pyomo.

Only the names in ``__all__`` are public. Importing this registers the Pyomo solver "sipp", and
the transformations "pysmpec.smooth" and "pysmpec.kkt".
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pysmpec import plugin as _plugin  # noqa: F401
from pysmpec.core.errors import DataError, Error, ModelError
from pysmpec.core.holds import Chance, Mean
from pysmpec.core.risk import CVaR
from pysmpec.core.schedule import Schedule
from pysmpec.core.status import Status
from pysmpec.core.versions import __version__
from pysmpec.matrices import from_matrices
from pysmpec.modelling import smooth as _smooth  # noqa: F401
from pysmpec.modelling.followers import Follower
from pysmpec.problem import Problem, here_and_now, wait_and_see
from pysmpec.scenarios import Scenarios, discretize, read_scenarios, sample

if TYPE_CHECKING:
    from pysmpec import gallery, plot
    from pysmpec.analysis.comparison.table import compare
    from pysmpec.analysis.frontier import risk_frontier
    from pysmpec.analysis.game.result import GameResult
    from pysmpec.analysis.game.solving import solve_game
    from pysmpec.analysis.information import value_of_information
    from pysmpec.analysis.sensitivity.table import sensitivity
    from pysmpec.analysis.study import convergence_study
    from pysmpec.bilevel_files import read_bilevel
    from pysmpec.network_files import read_tntp
    from pysmpec.presets import preset
    from pysmpec.results.result import Result, load_result
    from pysmpec.solving import evaluate, solve

# These load CasADi, SciPy or pandas, so they are imported on first use.
_LAZY = {
    "GameResult": "analysis.game.result",
    "Result": "results.result",
    "compare": "analysis.comparison.table",
    "convergence_study": "analysis.study",
    "evaluate": "solving",
    "gallery": "gallery",
    "load_result": "results.result",
    "plot": "plot",
    "preset": "presets",
    "read_bilevel": "bilevel_files",
    "read_tntp": "network_files",
    "risk_frontier": "analysis.frontier",
    "sensitivity": "analysis.sensitivity.table",
    "solve": "solving",
    "solve_game": "analysis.game.solving",
    "value_of_information": "analysis.information",
}

__all__ = [
    "CVaR",
    "Chance",
    "DataError",
    "Error",
    "Follower",
    "GameResult",
    "Mean",
    "ModelError",
    "Problem",
    "Result",
    "Scenarios",
    "Schedule",
    "Status",
    "__version__",
    "compare",
    "convergence_study",
    "discretize",
    "evaluate",
    "from_matrices",
    "gallery",
    "here_and_now",
    "load_result",
    "plot",
    "preset",
    "read_bilevel",
    "read_scenarios",
    "read_tntp",
    "risk_frontier",
    "sample",
    "sensitivity",
    "solve",
    "solve_game",
    "value_of_information",
    "wait_and_see",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        hint = " It is a method: problem.check()." if name == "check" else ""
        raise AttributeError(f"module 'pysmpec' has no attribute {name!r}.{hint}")
    module = import_module(f"pysmpec.{_LAZY[name]}")
    return module if _LAZY[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return __all__
