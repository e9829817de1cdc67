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


class CompileKernel(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        shutil.rmtree(folder := Path(self.root, FOLDER), ignore_errors=True)
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-m", "pysmpec.precompile"]
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run(command, cwd=self.root, env=environment, check=True)
            shutil.copytree(next(Path(cache).glob("pysmpec-*")), folder)
        build_data["artifacts"].append(f"/{FOLDER}")
