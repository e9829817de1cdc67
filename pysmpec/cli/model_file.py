"""Runs the user's model file, and declares the problem that it and the flags describe."""

import re
import runpy
import sys
import traceback
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pyomo.core.base.block import BlockData

from pysmpec.bilevel_files import read_bilevel
from pysmpec.cli.wording import in_flags
from pysmpec.core.errors import DataError, ModelError, logger
from pysmpec.core.holds import Chance, How, Mean
from pysmpec.core.risk import CVaR
from pysmpec.problem import Problem, declared
from pysmpec.scenarios import read_scenarios
from pysmpec.solving import with_scenarios

_BILEVEL = re.compile(r"\.(mps|lp)(\.gz)?$", re.IGNORECASE)


def problem_of(flags: Namespace) -> Problem:
    """Each flag that is given replaces that part of the file's own ``problem``."""
    problem = _read(Path(flags.model), flags.aux)
    changes: dict[str, Any] = {
        name: tuple(getattr(flags, name))
        for name in ("leader", "first_stage", "second_stage")
        if getattr(flags, name)
    }
    if flags.hold:
        changes["hold"] = dict(map(_held, flags.hold))
    if flags.ties:
        changes["ties"] = flags.ties
    if flags.cvar is not None:
        changes["risk"] = CVaR(flags.cvar, 1.0 if flags.cvar_weight is None else flags.cvar_weight)
    elif flags.cvar_weight is not None:
        raise DataError("--cvar-weight needs --cvar ALPHA, such as --cvar 0.95.")
    problem = replace(problem, recourse_cost=_recourse_cost(flags, problem), **changes)
    if problem.leader is None and (changes or flags.scenarios or flags.form):
        raise DataError("Say which Vars the leader decides first, with --leader NAME...")
    if problem.recourse_cost is not None and problem.second_stage:
        raise DataError("A here-and-now problem has no second stage. Use --form wait-and-see.")
    names = ("index", "lazy", "decimal", "sheet", "encoding")
    reading = {name: value for name in names if (value := getattr(flags, name)) is not None}
    if flags.scenarios is None:
        if reading:
            raise DataError(f"--{next(iter(reading))} needs --scenarios FILE.")
        if (
            problem.scenarios is None
            and problem.leader is not None
            and not _BILEVEL.search(flags.model)
        ):
            logger.warning("There is no --scenarios, so the Params keep the model's own values.")
        return declared(problem)
    with in_flags():
        return with_scenarios(problem, read_scenarios(flags.scenarios, **reading))


def _held(entry: str) -> tuple[str, How]:
    name, _, how = entry.rpartition("=")
    kind, _, number = how.lower().partition(":")
    kinds: dict[str, Callable[[float], How]] = {
        "chance": Chance,
        "joint": partial(Chance, joint=True),
        "cvar": CVaR,
    }
    if name and how.lower() == "mean":
        return name, Mean()
    if not (name and kind in kinds and re.fullmatch(r"-?(\d+\.?\d*|\.\d+)", number)):
        raise DataError(
            "--hold takes NAME=mean, NAME=chance:0.95, NAME=joint:0.95 or NAME=cvar:0.9; "
            f"got {entry!r}."
        )
    return name, kinds[kind](float(number))


def _recourse_cost(flags: Namespace, problem: Problem) -> Any:
    if flags.recourse_cost is None:
        if flags.form == "here-and-now" and problem.recourse_cost is None:
            raise DataError("--form here-and-now needs --recourse-cost, the price of a unit of it.")
        return None if flags.form == "wait-and-see" else problem.recourse_cost
    if flags.form == "wait-and-see" or (flags.form is None and problem.recourse_cost is None):
        raise DataError("--recourse-cost is for --form here-and-now. Add that, or leave it out.")
    entries = [each.rpartition("=") for each in flags.recourse_cost]
    try:
        costs = {name: float(cost) for name, _, cost in entries}
    except ValueError:
        costs = {}
    if len(costs) != len(entries) or ("" in costs and len(costs) > 1):
        raise DataError(
            f"--recourse-cost takes a number, or PAIR=NUMBER for each; got {flags.recourse_cost}."
        )
    return costs.get("", costs)


def _read(path: Path, aux: str | None) -> Problem:
    if not _BILEVEL.search(path.name):
        if aux:
            raise DataError(f"{aux} is one file too many. Only an MPS file takes a second.")
        return _defined_in(path)
    beside = [path.with_name(_BILEVEL.sub(end, path.name)) for end in (".aux", ".txt")]
    return read_bilevel(path, aux or next(filter(Path.is_file, beside), beside[0]))


def _defined_in(path: Path) -> Problem:
    names = _run(path)
    if "problem" in names:
        if not isinstance(names["problem"], Problem):
            raise ModelError(
                f"{path}: `problem` must come from pysmpec.wait_and_see or here_and_now."
            )
        return names["problem"]
    if "model" in names:
        return Problem(names["model"], None, None)
    kinds = {"problem": Problem, "model": BlockData}
    others = [(k, n) for k, kind in kinds.items() for n, v in names.items() if isinstance(v, kind)]
    hint = f" Add the line: {' = '.join(others[0])}" if others else ""
    raise ModelError(f"{path} defines neither `model` nor `problem` at its top level.{hint}")


def _run(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise DataError(f"{path} is not a file. Give the Python file that defines the model.")
    folder = path.resolve().parent
    sys.path.insert(0, str(folder))  # As for a script, so that it finds its own modules.
    argv, sys.argv, sys.dont_write_bytecode = sys.argv, [str(path)], True
    try:
        return runpy.run_path(str(path), run_name=path.stem)
    except SyntaxError as error:
        where = f"{error.filename or path}, line {error.lineno}"
        raise ModelError(f"{where}: {error.msg}\n    {(error.text or '').strip()}") from None
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [
            each for each in frames if Path(each.filename).resolve().parent == folder and each.line
        ]
        where = f"{own[-1].filename}, line {own[-1].lineno}" if own else str(path)
        source = f"\n    {own[-1].line}" if own else ""
        what = (
            "".join(traceback.format_exception_only(error))
            .strip()
            .removeprefix("pysmpec.core.errors.")
        )
        raise ModelError(f"{where}: {what}{source}") from None
    finally:
        sys.argv = argv
