"""Reads the TNTP files of the TransportationNetworks collection."""

import math
import re
from pathlib import Path

import pandas as pd

from pysmpec.core.errors import DataError, logger
from pysmpec.core.files import PathLike, read_lines

_LINKS = ["init_node", "term_node", "capacity", "length", "free_flow_time", "b", "power"]
_OPTIONAL = ["speed", "toll", "link_type"]
_TAG = re.compile(r"<([^>]*)>(.*)")
_ENTRY = re.compile(r"origin\s*([^\s:;]+)|([^\s:;]+)\s*:\s*([^\s:;]+)|[^\s;]+", re.IGNORECASE)

Line = tuple[str, str]  #: Where it is, and its text without comments.


def read_tntp(network: PathLike, trips: PathLike) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read a road network and its trips, as the TransportationNetworks collection keeps them.

    Parameters
    ----------
    network, trips
        The ``_net.tntp`` and the ``_trips.tntp`` file.

    Returns
    -------
    links : DataFrame
        A row for each link, with ``init_node``, ``term_node``, ``capacity``, ``length``,
        ``free_flow_time``, ``b`` and ``power``; then ``speed``, ``toll`` and ``link_type``, as far
        as the file has them. No route passes through a node whose number is below
        ``links.attrs["first_thru_node"]``.
    trips : DataFrame
        A row for each entry of the file, zeros included: ``origin``, ``destination``, ``trips``.
    """
    links = _links(Path(network))
    return links, _trips(Path(trips), {*links["init_node"], *links["term_node"]})


def _links(path: Path) -> pd.DataFrame:
    (tags, lines), rows = _read(path), list[list[float]]()
    names = _LINKS + _OPTIONAL
    for where, text in lines:
        words = text.rstrip("; \t").split()
        width = len(rows[0]) if rows else min(max(len(words), len(_LINKS)), len(names))
        if len(words) != width:
            raise DataError(
                f"{where} is not a link with {width} values, apart by spaces or tabs: "
                f"{', '.join(names[:width])}. Correct it, or begin a comment with ~."
            )
        ends = [_node(word, where) for word in words[:2]]
        rows.append([*ends, *(_number(word, where) for word in words[2:])])
    stated = _stated(tags, "NUMBER OF LINKS", len(rows))
    if not rows:
        raise DataError(f"{path} lists no links. Pass the file whose name ends in _net.tntp.")
    if stated != len(rows):
        raise DataError(
            f"{path} lists {len(rows)} links, and its <NUMBER OF LINKS> is {stated:g}. "
            "Check that the file is whole, and correct that number."
        )
    links = pd.DataFrame(rows, columns=names[: len(rows[0])])
    if "link_type" in links and (links["link_type"] % 1 == 0).all():
        links["link_type"] = links["link_type"].astype(int)
    links.attrs["first_thru_node"] = int(_stated(tags, "FIRST THRU NODE", 1))
    return links


def _trips(path: Path, nodes: set[int]) -> pd.DataFrame:
    (tags, lines), found, origin = _read(path), dict[tuple[int, int], float](), None
    for where, text in lines:
        for entry in _ENTRY.finditer(text):
            if entry[1]:
                origin = _node(entry[1], where)
                continue
            if origin is None or not entry[2]:
                raise DataError(
                    f"{where} has {entry[0]!r}. Write a line such as 'Origin 1', and after it "
                    "entries such as '2 : 150.0;'. Begin a comment with ~."
                )
            ends, count = (origin, _node(entry[2], where)), _number(entry[3], where)
            trips = f"{where} has {count:g} trips from {ends[0]} to {ends[1]}"
            if ends in found or count < 0:
                raise DataError(f"{trips}. Give each pair one number, and none below zero.")
            if count and not nodes.issuperset(ends):
                raise DataError(f"{trips}, but no link touches node {min(set(ends) - nodes)}.")
            found[ends] = count
    if not found:
        raise DataError(f"{path} lists no trips. Pass the file that has lines like 'Origin 1'.")
    total = sum(found.values())
    if not math.isclose(stated := _stated(tags, "TOTAL OD FLOW", total), total, rel_tol=1e-4):
        logger.warning("%s lists %g trips, but its <TOTAL OD FLOW> is %g.", path, total, stated)
    rows = [(*ends, count) for ends, count in found.items()]
    return pd.DataFrame(rows, columns=["origin", "destination", "trips"])


def _read(path: Path) -> tuple[dict[str, Line], list[Line]]:
    """The metadata by their tags, and the other lines."""
    tags, lines = {}, []
    for number, line in enumerate(read_lines(path), 1):
        where, text = f"Line {number} of {path}", line.partition("~")[0].strip()
        if tag := _TAG.match(text):
            tags[" ".join(tag[1].upper().split())] = where, tag[2].strip()
        elif text:
            lines.append((where, text))
    return tags, lines


def _stated(tags: dict[str, Line], tag: str, default: float) -> float:
    return _number(tags[tag][1], tags[tag][0]) if tag in tags else default


def _number(word: str, where: str) -> float:
    try:
        value = float(word)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise DataError(f"{where} has {word!r}. Write a number there, such as 1234.5.")
    return value


def _node(word: str, where: str) -> int:
    if not (value := _number(word, where)).is_integer():
        raise DataError(f"{where} has {word!r} for a node. Write a whole number there.")
    return int(value)
