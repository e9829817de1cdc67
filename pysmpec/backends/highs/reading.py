"""Reads a mixed-integer linear program from a file."""

import codecs
import gzip
import re
import zlib
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pysmpec.backends.linear import Linear
from pysmpec.core.errors import DataError

_NUMBER = re.compile(r"(?i)[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|inf(inity)?)")


class NamedProgram(NamedTuple):
    program: Linear  #: With its cost as written, whatever the sense.
    is_integer: np.ndarray
    columns: list[str]
    rows: list[str]
    sense: int
    offset: float


def read_program(path: Path) -> NamedProgram:
    """HiGHS only warns where it leaves something out, so its warnings are errors here."""
    highs, complaints = highspy.Highs(), list[str]()

    def hear(event: highspy.HighsCallbackEvent) -> None:
        if event.message.startswith(("WARNING", "ERROR")):
            complaints.append(" ".join(event.message.partition(":")[2].split()))

    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.cbLogging.subscribe(hear)
    name = path.name.lower()
    try:
        text = gzip.decompress(path.read_bytes()) if name.endswith(".gz") else path.read_bytes()
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{path} cannot be read: {error}.") from None
    # On one line, HiGHS knows only MAX and MIN, and takes any other word for the latter.
    text = re.sub(rb"(?im)^(OBJSENSE[ \t]+MAX)IMI[SZ]E", rb"\1", text)
    with TemporaryDirectory() as folder:  # HiGHS goes by the name, and its wheels lack zlib.
        copy = Path(folder, "model.lp" if name.removesuffix(".gz").endswith(".lp") else "model.mps")
        copy.write_bytes(b"\n".join([*text.removeprefix(codecs.BOM_UTF8).splitlines(), b""]))
        status, lp = highs.readModel(str(copy)), highs.getLp()
    if copy.suffix == ".mps" and not complaints:
        _refuse_typos(path, text.decode("latin-1").splitlines())
    kinds = np.array([int(each) for each in lp.integrality_] or [0] * lp.num_col_)
    if status != highspy.HighsStatus.kOk or complaints or not lp.num_col_:
        why = "; ".join(complaints[:3]).replace(str(copy), path.name) or "it has no variables"
        raise DataError(f"{path} is no sound MPS or LP file. HiGHS says: {why}")
    if highs.getHessianNumNz() or (kinds > 1).any():
        raise DataError(f"{path} has quadratic terms or semi-continuous variables. Make it linear.")
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    program = Linear(
        np.array(lp.col_cost_),
        sparse.csc_array(entries, (lp.num_row_, lp.num_col_)).tocsr(),
        (np.array(lp.row_lower_), np.array(lp.row_upper_)),
        (np.array(lp.col_lower_), np.array(lp.col_upper_)),
    )
    return NamedProgram(
        program, kinds > 0, lp.col_names_, lp.row_names_, int(lp.sense_), lp.offset_
    )


def _refuse_typos(path: Path, lines: list[str]) -> None:
    """HiGHS reads ``1,5`` as 1, and takes a misspelt name in BOUNDS for a new variable."""
    section, columns = "", set[str]()
    for number, line in enumerate(lines, 1):
        if not (parts := line.split()) or line.startswith("*") or "'MARKER'" in parts:
            continue
        if len(parts) <= 2 and parts[0].isupper() and not line[0].isspace():
            section = parts[0]
            continue
        values = parts[2 if len(parts) % 2 else 1 :: 2] * (section in ("COLUMNS", "RHS", "RANGES"))
        columns.update(parts[:1] * (section == "COLUMNS"))
        if section == "BOUNDS":
            if columns.isdisjoint(parts[1:3]):
                raise DataError(f"{path}, line {number} bounds a variable that is not in COLUMNS.")
            values = parts[-1:] * (parts[0].upper() not in ("FR", "MI", "PL", "BV"))
        if odd := [each for each in values if not _NUMBER.fullmatch(each)]:
            raise DataError(
                f"{path}, line {number}: {odd[0]!r} is no number. Write one such as -2.5."
            )
