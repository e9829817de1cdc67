"""The commands solve, compare, check and info. Each prints to ``out``, and says if it went well."""

import json
import logging
import math
import sys
from argparse import Namespace
from contextlib import nullcontext
from functools import partial
from typing import Any, TextIO

from pysmpec import plot, solving
from pysmpec.analysis.comparison import programs, table
from pysmpec.backends.ipopt.adapter import back_end
from pysmpec.cli import outputs
from pysmpec.cli.model_file import problem_of
from pysmpec.core import versions
from pysmpec.core.display import number
from pysmpec.core.errors import logger
from pysmpec.core.status import Status
from pysmpec.presets import preset
from pysmpec.results.messages import shown_by_caller
from pysmpec.results.result import Result

_SUMMARY = (
    "status",
    "message",
    "objective",
    "bound",
    "gap",
    "leader",
    "held",
    "residual",
    "expected_recourse_cost",
    "mean",
    "cvar",
    "engine",
    "seconds",
)


def solve(flags: Namespace, out: TextIO) -> bool:
    options = preset(flags.config) if flags.config else {}
    given = {name: getattr(flags, name) for name in ("engine", "gap", "time_limit")}
    options |= {name: value for name, value in given.items() if value is not None}
    files, pictures = outputs.files(flags), outputs.pictures(flags, outputs.KINDS)
    problem = problem_of(flags)
    outputs.require_components(problem, "--table", flags.table)
    outputs.require_components(problem, "--over", flags.over or [])
    with nullcontext() if flags.json else shown_by_caller():
        result = solving.solve(problem, **options)
    facts = {name: getattr(result, name) for name in _SUMMARY}
    steps = [partial(outputs.write, path, result, to_json(facts), flags.table) for path in files]
    is_written = any(path.suffix.lower() in outputs.TABLES for path in files)
    steps.append(partial(_show, result, facts, [] if is_written else flags.table, flags.json, out))
    for kind, path in pictures:
        steps.append(
            partial(outputs.draw, path, outputs.picture_of(kind, problem, result, flags.over))
        )
    outputs.attempt_all(steps)
    return result.status == Status.CONVERGED


def _show(
    result: Result, facts: dict[str, Any], table: list[str], as_json: bool, out: TextIO
) -> None:
    if as_json:
        rows = {"table": outputs.long_table(result, table).to_dict("records")} if table else {}
        print(to_json(facts | rows), file=out)
        return
    print(result, file=out)
    if table:
        text = outputs.long_table(result, table).to_string(index=False, float_format=number)
        print(f"\n{text}", file=out)


def compare(flags: Namespace, out: TextIO) -> bool:
    solvers = flags.solvers or table.DEFAULT_SOLVERS
    if sys.stderr.isatty():
        logger.setLevel(logging.INFO)  # Names each solver as it starts.
    limits = {"time_limit": flags.time_limit, "tolerance": flags.tolerance}
    pictures = outputs.pictures(flags, ("comparison",))
    with nullcontext() if flags.json else shown_by_caller():
        frame = table.compare(problem_of(flags), solvers, **limits)
    print(
        to_json({"solvers": frame.reset_index().to_dict("records")}) if flags.json else frame,
        file=out,
    )
    for _, path in pictures:
        outputs.draw(path, lambda ax: plot.comparison(frame, ax=ax))
    return bool((frame["status"] == Status.CONVERGED).any())


def check(flags: Namespace, out: TextIO) -> bool:
    found = problem_of(flags).check()
    facts = {name: value for name, value in vars(found).items() if not name.startswith("_")}
    print(to_json(facts) if flags.json else found, file=out)
    return True


def info(flags: Namespace, out: TextIO) -> bool:
    extras = ("matplotlib", "openpyxl", "distributed")
    packages = versions.in_use() | {name: versions.installed(name) for name in extras}
    solvers = {"sipp": f"Ipopt through {back_end()}"} | {
        n: programs.locate(n) for n in programs.HOW_TO_GET
    }
    if flags.json:
        print(to_json({"versions": packages, "solvers": solvers}), file=out)
        return True
    for title, found in (("Versions", packages), ("Solvers", solvers)):
        print(title, file=out)
        for name, value in found.items():
            how = programs.HOW_TO_GET.get(name, f"pip install {name}")
            print(f"  {name:<12} {value or f'not found ({how})'}", file=out)
    return True


def to_json(value: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""

    def finite(each: Any) -> Any:
        if isinstance(each, dict):
            return {key: finite(entry) for key, entry in each.items()}
        if isinstance(each, list | tuple):
            return list(map(finite, each))
        return None if isinstance(each, float) and not math.isfinite(each) else each

    return json.dumps(finite(value), indent=2, default=str)
