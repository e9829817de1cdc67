"""Compiles the kernel while pysmpec is installed, so that no solve has to wait for that.

The code suits the Python, the Numba and the processor that built it. Elsewhere it is ignored.
"""

import subprocess
import sys
import tempfile
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

FOLDER = "pysmpec/backends/kernel/compiled"
_COMPILE = """
import pathlib, sys
from pysmpec import precompile
from pysmpec.backends.kernel import cache

cache.INSTALLED = pathlib.Path(sys.argv[1])
precompile.main()
"""


class CompileKernel(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()  # The checkout may be read-only.
        folder = FOLDER if version == "editable" else self._scratch.name
        subprocess.run([sys.executable, "-c", _COMPILE, folder], cwd=self.root, check=True)
        if version != "editable":
            build_data["force_include"][folder] = FOLDER

    def finalize(self, *_: Any) -> None:
        self._scratch.cleanup()
