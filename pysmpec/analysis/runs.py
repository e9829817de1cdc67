"""What the analyses share."""

from collections.abc import Mapping
from typing import Any

from pysmpec.core.status import Status
from pysmpec.problem import Problem
from pysmpec.results.result import Result
from pysmpec.solving import evaluate


def uninterrupted(result: Result) -> Result:
    """A solve answers Ctrl-C by returning, but a series of them must end too."""
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


def evaluated(problem: Problem, decision: Any, options: Mapping[str, Any]) -> Result:
    """Under those of a solve's options that bear on an evaluation."""
    kept = {k: options[k] for k in ("tolerance", "time_limit", "threads") if k in options}
    return uninterrupted(evaluate(problem, decision, **kept))


def with_decision(row: dict[str, Any], decision: dict[str, Any]) -> dict[str, Any]:
    return row | {f"{name} (Var)" if name in row else name: v for name, v in decision.items()}
