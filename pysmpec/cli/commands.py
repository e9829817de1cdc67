"""The commands solve, compare, check and info. Each prints to ``out``, and says if it went well."""

import json
import logging
import math
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any, TextIO

from pysmpec import solving
from pysmpec.baselines import comparison, programs
from pysmpec.basics import versions
from pysmpec.basics.errors import DataError, logger
from pysmpec.basics.files import replacing
from pysmpec.basics.status import Status
from pysmpec.cli.model_file import problem_of
from pysmpec.ipopt.adapter import back_end
from pysmpec.presets import preset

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
    targets = [_writable(Path(each), flags) for each in flags.output]
    result = solving.solve(problem_of(flags), **options)
    summary = to_json({name: getattr(result, name) for name in _SUMMARY})
    for path in targets:
        if path.suffix.lower() == ".json":
            with replacing(path) as draft:
                draft.write_text(summary + "\n")
        else:
            {".csv": result.to_csv, ".xlsx": result.to_excel}.get(path.suffix.lower(), result.save)(
                path
            )
    print(summary if flags.json else result, file=out)
    return result.status == Status.CONVERGED


def compare(flags: Namespace, out: TextIO) -> bool:
    solvers = flags.solvers or comparison.DEFAULT_SOLVERS
    if sys.stderr.isatty():
        logger.setLevel(logging.INFO)  # Names each solver as it starts.
    limits = {"time_limit": flags.time_limit, "tolerance": flags.tolerance}
    frame = comparison.compare(problem_of(flags), solvers, **limits)
    print(
        to_json({"solvers": frame.reset_index().to_dict("records")}) if flags.json else frame,
        file=out,
    )
    return bool((frame["status"] == Status.CONVERGED).any())


def check(flags: Namespace, out: TextIO) -> bool:
    found = problem_of(flags).check()
    facts = {name: value for name, value in vars(found).items() if not name.startswith("_")}
    print(to_json(facts) if flags.json else found, file=out)
    return True


def info(flags: Namespace, out: TextIO) -> bool:
    extras = ("matplotlib", "openpyxl", "distributed", "pyscipopt")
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

    return json.dumps(finite(value), indent=2)


def _writable(path: Path, flags: Namespace) -> Path:
    """Refuse a bad --output before the solve, and not after it."""
    if path.is_dir() or not path.expanduser().parent.is_dir():
        raise DataError(f"--output {path} must name a file, in a folder that exists.")
    if path.suffix.lower() in (".png", ".svg", ".pdf", ".jpg", ".txt", ".tsv", ".xls", ".html"):
        raise DataError(
            f"--output cannot write {path.suffix}. Use .csv, .xlsx, .json, or .smpec for the whole "
            "result, which pysmpec.load_result opens and pysmpec.plot draws."
        )
    inputs = [Path(each) for each in (flags.model, flags.scenarios, flags.config) if each]
    if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
        raise DataError(f"--output {path} would overwrite an input. Choose another name.")
    return path
