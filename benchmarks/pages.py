"""Prints a table and, with --docs, puts it into the manual."""

import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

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


def publish_figure(figure: Any, name: str) -> None:
    folder = DOCS / "images" if WRITES else Path("build")
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / name, dpi=110)
    print(f"\nThe plot is {folder / name}")
