"""Declares a problem from the files of MibS and BOBILib."""

import math
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import as_numeric
from scipy import sparse

from pysmpec.backends.highs.reading import NamedProgram, read_program
from pysmpec.backends.linear import Linear
from pysmpec.core.errors import DataError, did_you_mean
from pysmpec.core.files import PathLike, read_lines
from pysmpec.modelling.followers import Follower
from pysmpec.problem import Problem, wait_and_see

_KEYS = "N", "M", "LC", "LR", "LO", "OS", "IC", "IB"
#: The keys of what each line of a section holds. The spellings differ between versions.
_SECTIONS = {
    "@NUMVARS": ("N",),
    "@VARSBEGIN": ("name", "LO"),
    **dict.fromkeys(["@NUMCONSTRS", "@NUMCONSTR"], ("M",)),
    **dict.fromkeys(["@CONSTRSBEGIN", "@CONSTRBEGIN", "@CONSTSBEGIN"], ("row",)),
    **dict.fromkeys(["@VARSEND", "@CONSTRSEND", "@CONSTREND", "@CONSTSEND"], ()),
    **dict.fromkeys(["@NAME", "@MPS", "@LP"], ("title",)),
}


class _Word(NamedTuple):
    text: str
    where: str


def read_bilevel(mps: PathLike, aux: PathLike) -> Problem:
    """Read a mixed-integer bilevel program in the format of MibS and BOBILib.

    Parameters
    ----------
    mps
        An ``.mps``, ``.mps.gz`` or ``.lp`` file, with the leader's objective and all the variables
        and constraints.
    aux
        The auxiliary file, which gives the follower's variables, constraints and objective, by
        name or by position. With ``IC`` and ``IB`` it states an interdiction of the whole program.

    Returns
    -------
    Problem
        Nothing in it is uncertain. Its model has the leader's ``x`` and ``follower.y``, and
        ``rows`` at each level, all indexed by the names in the file.
    """
    for path in (mps := Path(mps), aux := Path(aux)):
        if not path.is_file():
            raise DataError(f"{path} is not a file.")
    whole, words = read_program(mps), _words(aux)
    if words["IC"] or words["IB"]:
        whole = _interdicted(whole, words, aux)
    columns = _places(words["LC"], words["name"], whole.columns, "variable", mps)
    rows = _places(words["LR"], words["row"], whole.rows, "constraint", mps)
    costs, senses = _numbers(words["LO"]), _numbers(words["OS"]) or [1]
    if not columns or len(costs) != len(columns):
        raise DataError(
            f"{aux} gives the follower {len(columns)} variables and {len(costs)} costs. "
            "List each of its variables, with one cost each."
        )
    for key, own, what in (("N", columns, "variables"), ("M", rows, "constraints")):
        for word, count in zip(words[key], _numbers(words[key]), strict=True):
            if count != len(own):
                raise DataError(
                    f"{word.where} counts {word.text} {what}, but {len(own)} are listed."
                )
    if senses not in ([1], [-1]):
        raise DataError(f"{words['OS'][-1].where}: give one OS, 1 to minimise or -1 to maximise.")
    model = _model(whole, dict(zip(columns, costs, strict=True)), int(senses[0]), rows)
    model.name = mps.name.partition(".")[0]
    return wait_and_see(model, None, leader=[model.x])


def _words(path: Path) -> dict[str, list[_Word]]:
    words, section = defaultdict[str, list[_Word]](list), tuple[str, ...]()
    for number, line in enumerate(read_lines(path), 1):
        where, parts = f"{path}, line {number}", line.split()
        if parts and parts[0].upper() in _SECTIONS:
            section, parts = _SECTIONS[parts[0].upper()], parts[1:]
        if not parts:
            continue
        keys, parts = (section, parts) if section else (parts[::2], parts[1::2])
        if not section and (odd := [each for each in keys if each not in _KEYS]):
            hint = did_you_mean(odd[0], [*_KEYS, *_SECTIONS])
            raise DataError(f"{where}: {odd[0]!r} is no keyword of an auxiliary file.{hint}")
        if len(keys) != len(parts) and section != ("title",):
            raise DataError(
                f"{where} should have {len(keys)} value{'s' * (len(keys) > 1)}: {line!r}."
            )
        for key, text in zip(keys, parts, strict=False):
            words[key].append(_Word(text, where))
        section = () if section in (("N",), ("M",), ("title",)) else section
    return words


def _numbers(words: list[_Word]) -> list[float]:
    def number(word: _Word) -> float:
        try:
            if math.isfinite(value := float(word.text)):
                return value
        except ValueError:
            pass
        raise DataError(f"{word.where}: {word.text!r} is no number. Write one such as -2.5.")

    return list(map(number, words))


def _places(
    keyed: list[_Word], named: list[_Word], names: list[str], what: str, mps: Path
) -> list[int]:
    """After ``LC`` or ``LR``, whole numbers are positions from zero, as they are to MibS."""
    is_numbered = not named and all(each.text.isdecimal() for each in keyed)
    places = {str(k) if is_numbered else name: k for k, name in enumerate(names)}
    counts = Counter(each.text for each in (*keyed, *named))
    for text, where in reversed(keyed + named):
        if text not in places:
            hint = (
                f" Positions run from 0 to {len(names) - 1}."
                if is_numbered
                else did_you_mean(text, names)
            )
            raise DataError(f"{where}: {mps.name} has no {what} {text!r}.{hint}")
        if counts[text] > 1:
            raise DataError(f"{where} lists the {what} {text!r} again. Keep one.")
    return [places[each.text] for each in (*keyed, *named)]


def _interdicted(own: NamedProgram, words: dict[str, list[_Word]], aux: Path) -> NamedProgram:
    """The file has the follower's program alone. The leader's binaries and budget go before it."""
    (cost, matrix, rows, (lower, upper)), count = own.program, len(own.columns)
    prices, budget = _numbers(words["IC"]), _numbers(words["IB"])
    if (len(prices), len(budget)) != (count, 1) or not np.isfinite(upper).all():
        raise DataError(
            f"{aux} states an interdiction. That needs one IB, and for each of the {count} "
            "variables one IC and a finite upper bound."
        )
    blocks = [
        [np.array([prices]), None],
        [None, matrix],
        [sparse.diags_array(upper), sparse.eye_array(count)],
    ]
    program = Linear(
        np.r_[0 * cost, -cost],
        sparse.block_array(blocks, format="csr"),
        (np.r_[-np.inf, rows[0], np.full(count, -np.inf)], np.r_[budget, rows[1], upper]),
        (np.r_[0 * cost, lower], np.r_[np.ones(count), upper]),
    )
    added, is_integer = (
        [f"interdict_{name}" for name in own.columns],
        np.r_[[True] * count, own.is_integer],
    )
    names = added + own.columns, ["interdiction_budget", *own.rows, *added]
    return NamedProgram(program, is_integer, *names, own.sense, -own.offset)


def _model(whole: NamedProgram, costs: dict[int, float], sense: int, rows: list[int]) -> Any:
    (cost, matrix, limits, bounds), model = whole.program, pyo.ConcreteModel()
    follower = model.follower = Follower()
    model.x, follower.y = (
        pyo.Var([name for j, name in enumerate(whole.columns) if (j in costs) == is_own])
        for is_own in (False, True)
    )
    variables = [(follower.y if j in costs else model.x)[n] for j, n in enumerate(whole.columns)]
    for variable, is_integer, *ends in zip(variables, whole.is_integer, *bounds, strict=True):
        variable.domain, variable.bounds = (
            pyo.Integers if is_integer else pyo.Reals,
            tuple(map(float, ends)),
        )

    def total(columns: Any, values: Any) -> Any:
        terms = zip(columns, map(float, values), strict=True)
        return as_numeric(pyo.quicksum(value * variables[j] for j, value in terms if value))

    model.cost = pyo.Objective(expr=total(range(len(cost)), cost) + whole.offset, sense=whole.sense)
    follower.cost = pyo.Objective(expr=total(costs, costs.values()), sense=sense)
    for block, own in ((model, np.delete(np.arange(len(whole.rows)), rows)), (follower, rows)):
        block.rows = pyo.Constraint([whole.rows[i] for i in own])
        for i in own:
            entries, (low, high) = slice(*matrix.indptr[i : i + 2]), (float(e[i]) for e in limits)
            body = total(matrix.indices[entries], matrix.data[entries])
            if matrix.data[entries].any() or not low <= 0 <= high:  # Pyomo refuses 0 == 0.
                block.rows[whole.rows[i]] = (body, high) if low == high else (low, body, high)
    # A follower chooses only what its problem mentions, so this mentions what it does not care for.
    held = set(matrix[rows].nonzero()[1].tolist())
    idle = {whole.columns[j]: variables[j] for j, each in costs.items() if not (each or j in held)}
    ranges = {
        name: (-math.inf if each.lb is None else each.lb, each, each.ub)
        for name, each in idle.items()
    }
    follower.indifferent = pyo.Constraint(list(idle), rule=ranges)
    return model
