"""Whole fresh processes, with an empty cache and with the kernel on disk."""

import os
import re
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.pages import publish

ROOT = Path(__file__).parents[1]
_MARKET = "import pysmpec, benchmarks.families as f; pysmpec.solve(f.market({}), threads=1)"


def cpu_seconds(code: str, cache: str, compiles: str = "") -> float:
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYSMPEC_COMPILE": compiles}
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, env=environment, capture_output=True, check=True
    )
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def row(name: str, code: str) -> list[str]:
    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryDirectory() as filled:
        compiling = cpu_seconds(code, filled, "always")
        first, later = cpu_seconds(code, empty), cpu_seconds(code, filled)
    figures = first, later, compiling, first / later, first / compiling
    return [name, *(f"{each:.3g}" for each in figures)]


def run() -> None:
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]
    programs = {"The README's example": example, "`market(128)`": _MARKET.format(128)}
    header = ["Program", "First, s", "Later, s", "Compiling at once, s"]
    header += ["First / later", "First / compiling"]
    publish("benchmarks.md", "first-solve", header, [row(*each) for each in programs.items()])
