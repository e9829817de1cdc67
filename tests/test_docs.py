"""The examples in the README and the manual run, and every public name is in the manual."""

import re
import shlex
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import pysmpec
from pysmpec.cli.main import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if re.search("```(python|console)", page.read_text(encoding="utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    """A block with a title is a file. A text block after a Python one is what that prints."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    names, printed = {}, ""
    for language, title, body in BLOCK.findall(page.read_text(encoding="utf-8")):
        if title:
            Path(title).write_text(body, encoding="utf-8")
        elif language == "python":
            exec(compile(body, page, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "console":
            assert [main(shlex.split(line)[2:]) for line in body.splitlines()] == [0] * body.count(
                "$"
            )
        elif language == "text" and printed:
            steady = [line for line in body.splitlines() if not re.search("residual|engine", line)]
            assert set(steady) <= set(printed.splitlines())
    pyplot.close("all")


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in pysmpec.__all__ if f"pysmpec.{name}" not in page] == []
    assert all(getattr(pysmpec, name).__doc__ for name in pysmpec.__all__)
