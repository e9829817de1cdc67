"""Prints a table and, with --docs, puts it into the manual."""

import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
WRITES = "--docs" in sys.argv


def publish(page: str, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
    print(f"\n{table}", flush=True)
    if WRITES:
        start, path = f"<!-- {name} -->", DOCS / page
        old = re.compile(rf"{start}.*?<!-- end -->", re.DOTALL)
        path.write_text(old.sub(lambda _: f"{start}\n\n{table}\n\n<!-- end -->", path.read_text()))
