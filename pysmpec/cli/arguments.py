"""The commands and their flags."""

import argparse
import re
from typing import Any, NoReturn

from pysmpec.core.errors import did_you_mean
from pysmpec.core.options import ENGINES
from pysmpec.core.versions import __version__


class _Parser(argparse.ArgumentParser):
    """Adds "did you mean" for commands, flags and choices."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **settings)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        found, rest = super().parse_known_args(args, namespace)
        if rest:
            flags = [flag for action in self._actions for flag in action.option_strings]
            self.error(f"there is no argument {rest[0]!r}.{did_you_mean(rest[0], flags)}")
        return found, rest

    def error(self, message: str) -> NoReturn:
        if wrong := re.search(r"invalid choice: '(.*?)' \(choose from (.*)\)", message):
            choices = re.findall(r"[\w-]+", wrong[2])
            message = f"there is no choice {wrong[1]!r}.{did_you_mean(wrong[1], choices)}"
        if "required: MODEL.py" in message:
            message += ". Put it before the flags."
        self.exit(2, f"{self.prog}: error: {message}\nSee {self.prog} --help.\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="pysmpec",
        description="Solve stochastic mathematical programs with equilibrium constraints.",
        epilog="The exit code is 0 when converged, 1 when not, and 2 on bad input.",
    )
    top.add_argument("--version", action="version", version=f"pysmpec {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, takes_model: bool = True) -> argparse.ArgumentParser:
        own = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        if takes_model:
            _add_problem(own)
        own.add_argument("--json", action="store_true", help="print one JSON object, and no more")
        return own

    solve = command("solve", "solve a model")
    solve.add_argument(
        "--config", metavar="NAME", help="a preset (local, thorough, global, paper) or a TOML file"
    )
    solve.add_argument("--engine", choices=ENGINES, help="global also proves a bound")
    solve.add_argument("--gap", type=float, help="for the global engine; 1e-4 by default")
    solve.add_argument("--time-limit", type=float, metavar="SECONDS")
    solve.add_argument(
        "--output",
        "-o",
        action="append",
        default=[],
        metavar="FILE",
        help="write a table (.csv, .xlsx, .parquet), the summary (.json), a picture "
        "(.png, .svg, .pdf), or else the whole result",
    )
    solve.add_argument(
        "--table",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="a row for each scenario and index of these components, to print or for --output",
    )
    solve.add_argument(
        "--plot",
        action="append",
        default=[],
        metavar="[KIND=]FILE",
        help="draw the outcomes (by default), the convergence or the landscape",
    )
    solve.add_argument(
        "--over", nargs="+", metavar="NAME", help="the one or two Vars of the landscape"
    )
    compare = command("compare", "run SIPP beside the solvers of pyomo.mpec")
    compare.add_argument("--solvers", nargs="+", metavar="NAME", help="presets or TOML files")
    compare.add_argument(
        "--time-limit", type=float, default=60.0, metavar="SECONDS", help="for each"
    )
    compare.add_argument(
        "--tolerance", type=float, default=1e-6, help="the violation that is allowed"
    )
    compare.add_argument(
        "--plot", action="append", default=[], metavar="FILE", help="draw each solver's time"
    )
    command("check", "report sizes, scaling and the P0 assumption, without solving")
    command("info", "list the versions in use, and the solvers that were found", takes_model=False)
    reproduce = command("reproduce", "compute the paper's tables", takes_model=False)
    reproduce.add_argument(
        "tables", nargs="*", metavar="TABLE", help="2, 3, 4 or 5; all by default"
    )
    reproduce.add_argument("--csv", metavar="DIR", help="also write each table into this folder")
    return top


def _add_problem(own: argparse.ArgumentParser) -> None:
    own.add_argument(
        "model", metavar="MODEL.py", help="a file that defines `model` or `problem`; or an MPS file"
    )
    own.add_argument(
        "aux",
        nargs="?",
        metavar="AUX",
        help="an MPS file's auxiliary file; by default its .aux or .txt",
    )
    own.add_argument(
        "--scenarios", metavar="FILE", help="a CSV, TSV, xlsx or Parquet file, a row a scenario"
    )
    own.add_argument(
        "--index",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="for a long file: the columns that tell a scenario's rows apart, such as the hour",
    )
    own.add_argument(
        "--lazy", action="store_const", const=True, help="read Parquet a chunk at a time"
    )
    own.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="that file's, if it is ambiguous"
    )
    own.add_argument("--sheet", metavar="NAME", help="that workbook's sheet, if it has several")
    own.add_argument("--encoding", metavar="NAME", help="that file's, if it is not UTF-8")
    for flag, what in (
        ("--leader", "the Vars that the leader decides first"),
        ("--first-stage", "the Followers, or their Vars, that decide before the scenario is known"),
        ("--second-stage", "the Vars that the leader decides after seeing the scenario"),
    ):
        own.add_argument(flag, nargs="+", action="extend", metavar="NAME", help=what)
    own.add_argument(
        "--hold",
        nargs="+",
        action="extend",
        metavar="NAME=HOW",
        help="how a Constraint holds: mean, chance:LEVEL, joint:LEVEL or cvar:ALPHA",
    )
    own.add_argument("--ties", choices=["best", "worst"], help="which of several equilibria counts")
    own.add_argument(
        "--form",
        type=lambda text: text.replace("_", "-"),
        choices=["wait-and-see", "here-and-now"],
        help="wait-and-see by default",
    )
    own.add_argument(
        "--recourse-cost",
        nargs="+",
        action="extend",
        metavar="COST",
        help="for here-and-now: a number, or PAIR=NUMBER for each Complementarity",
    )
    own.add_argument(
        "--cvar", type=float, metavar="ALPHA", help="guard against the worst 1 - ALPHA of outcomes"
    )
    own.add_argument(
        "--cvar-weight",
        type=float,
        metavar="WEIGHT",
        help="of the CVaR beside the mean; 1 by default",
    )
