"""Whole fresh processes, with the kernel as installing leaves it, and with none on disk."""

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
_INSTALLED = "from pysmpec.backends.kernel import cache; cache.INSTALLED = cache.Path({!r})"
_PRECOMPILE = "from pysmpec import precompile; precompile.main()"


def cpu_seconds(code: str, cache: str) -> float:
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYSMPEC_COMPILE": ""}
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, "-c", f"{_INSTALLED.format(cache)}\n{code}"]
    subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def run() -> None:
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]
    programs, rows = {"The README's example": example, "`market(128)`": _MARKET.format(128)}, []
    with tempfile.TemporaryDirectory() as filled:
        rows.append(["Compiling, on installing", f"{cpu_seconds(_PRECOMPILE, filled):.3g}", ""])
        for name, code in programs.items():
            with tempfile.TemporaryDirectory() as empty:
                rows.append([name, *(f"{cpu_seconds(code, each):.3g}" for each in (filled, empty))])
    header = ["Program", "As installed, s", "With no compiled code, s"]
    publish("benchmarks.md", "first-solve", header, rows)
