"""The file of a result: a zip of JSON and NumPy arrays, as docs/results.md specifies."""

import json
import math
import os
import zipfile
import zlib
from dataclasses import asdict, fields
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pysmpec.core import memory
from pysmpec.core.errors import DataError
from pysmpec.core.factored import Factor, Factored, PerScenario, is_whole
from pysmpec.core.files import PathLike, replacing
from pysmpec.core.risk import CVaR
from pysmpec.core.status import Status
from pysmpec.results.contents import Contents
from pysmpec.results.sources import InMemory
from pysmpec.results.values import Quantity, Values, held

FORMAT, VERSION = "pysmpec-result", 2

_QUANTITY = ("name", "is_indexed", "members", "roles", "varies")
_DOCUMENT = "result.json"
_FIELDS = tuple(each.name for each in fields(Contents) if each.name != "source")
_NUMBERS = (
    "objective",
    "bound",
    "expected_recourse_cost",
    "residual",
    "failure_probability",
    "seconds",
)
_TABLES = ("history", "local_optima")


def write(contents: Contents, path: PathLike) -> None:
    source, document = contents.source.gathered("save"), {"format": FORMAT, "version": VERSION}
    document |= {name: getattr(contents, name) for name in _FIELDS}
    entries: list[dict[str, Any]] = []
    document |= {
        "risk": contents.risk and asdict(contents.risk),
        "names": None if source.names == range(len(source.names)) else list(source.names),
        "values": entries,
    }
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        stored: list[np.ndarray] = []  # The arrays of factors, which quantities may share.

        def put(name: str, array: np.ndarray) -> None:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)

        def number(array: np.ndarray | None) -> int | None:
            if array is not None and id(array) not in numbers:
                put(f"factors/{len(stored)}", array)
                numbers[id(array)] = len(stored)
                stored.append(array)
            return numbers.get(id(array))

        numbers: dict[int, int] = {}
        put("probabilities", source.probabilities)
        put("outcomes", source.outcomes)
        for k, quantity in enumerate(source.values.quantities):
            entries.append({key: getattr(quantity, key) for key in _QUANTITY})
            if isinstance(table := quantity.evaluate(), Factored):
                entries[-1]["factors"] = [list(map(number, each)) for each in table.factors]
            else:
                put(f"values/{k}", table)
        archive.writestr(
            _DOCUMENT, json.dumps(json_ready(document), indent=1), zipfile.ZIP_DEFLATED
        )


def json_ready(value: Any) -> Any:
    """What strict JSON can hold. A number that is not finite becomes its name."""
    if isinstance(value, dict):
        return {key: json_ready(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(value) if set(map(type, value)) <= {str, int} else list(map(json_ready, value))
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def read(path: PathLike) -> Contents:
    where = os.fspath(path)
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            memory.require(size, where, "Open it on a larger machine.")
            document = json.loads(archive.read(_DOCUMENT))
            _require_version(document, where)
            return _contents(document, archive)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise DataError(f"{where} cannot be read: {error.strerror}.") from error
    except _DAMAGE as error:
        if isinstance(error, DataError):
            raise
        raise DataError(
            f"{where} is damaged, or was not written by Result.save ({error}). "
            "Copy it again, or save the result again."
        ) from error


_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError),
    *(ValueError, LookupError, TypeError, AttributeError),
)


def _require_version(document: dict[str, Any], where: str) -> None:
    if document["format"] != FORMAT or document["version"] < 1:
        raise ValueError("its format is unknown")
    if document["version"] > VERSION:
        raise DataError(
            f"{where} has format version {document['version']}, from a newer pysmpec. "
            f"This one reads up to version {VERSION}, so upgrade it."
        )


def _contents(document: dict[str, Any], archive: zipfile.ZipFile) -> Contents:
    @cache
    def loaded(name: str) -> np.ndarray:
        with archive.open(f"{name}.npy") as file:
            table = np.lib.format.read_array(file, allow_pickle=False)
            file.read()  # The checksum is tested at the end of an entry.
        return table

    def array(name: str, *shape: int) -> np.ndarray:
        table = loaded(name)
        if table.dtype.kind != "f" or table.shape != (shape or (table.size,)):
            raise ValueError(f"{name} has the wrong shape or type")
        return table

    def factor(numbers: list[int | None]) -> Factor:
        parts: Any = (None if k is None else loaded(f"factors/{int(k)}") for k in numbers)
        return Factor(*parts)

    # Version 1 has neither of these.
    document = {"bound": -document["sense"] * math.inf, "held": {}} | document
    probabilities = array("probabilities")
    count, quantities = len(probabilities), []
    for k, entry in enumerate(document["values"]):
        members, roles, varies = (tuple(entry[key]) for key in ("members", "roles", "varies"))
        if not len(members) == len(roles) == len(varies):
            raise ValueError(f"the entry of {entry['name']} is incomplete")
        shape = count if any(varies) else 1, len(members)
        table: PerScenario
        if "factors" in entry:
            table = Factored(tuple(map(factor, entry["factors"])), shape)
            if table.factors and not is_whole(table):  # An early stop leaves it blank.
                raise ValueError(f"the factors of {entry['name']} do not fit together")
        else:
            table = array(f"values/{k}", *shape)
        quantities.append(
            Quantity(entry["name"], entry["is_indexed"], members, roles, varies, held(table))
        )
    names = range(count) if document["names"] is None else tuple(document["names"])
    if len(names) != count:
        raise ValueError("the names do not match the scenarios")
    outcomes, found = array("outcomes", count), {name: document[name] for name in _FIELDS}
    found |= {name: float(document[name]) for name in _NUMBERS}
    for name in _TABLES:
        columns = document[name].items()
        found[name] = {key: [v if type(v) is int else float(v) for v in c] for key, c in columns}
    found |= {
        "status": Status(document["status"]),
        "risk": document["risk"] and CVaR(**document["risk"]),
        "held": {name: float(value) for name, value in document["held"].items()},
        "source": InMemory(names, probabilities, outcomes, Values(quantities), document["sense"]),
    }
    return Contents(**found)
