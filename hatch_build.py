"""Compiles the kernel while pysmpec is installed, so that no solve has to wait for that.

The code suits the Python, the Numba and the processor that built it. Elsewhere it is ignored.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

FOLDER = "pysmpec/backends/kernel/compiled"
_AFRESH = """
import runpy
from pysmpec.backends.kernel import cache

cache.INSTALLED /= "nothing"
runpy.run_module("pysmpec.precompile", run_name="__main__")
"""


class CompileKernel(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._cache = tempfile.TemporaryDirectory()
        environment = os.environ | {"NUMBA_CACHE_DIR": self._cache.name}
        subprocess.run([sys.executable, "-c", _AFRESH], cwd=self.root, env=environment, check=True)
        (compiled,) = Path(self._cache.name).glob("pysmpec-*")
        if version == "editable":
            shutil.copytree(compiled, Path(self.root, FOLDER), dirs_exist_ok=True)
        else:
            build_data["force_include"][str(compiled)] = FOLDER

    def finalize(self, *_: Any) -> None:
        self._cache.cleanup()
