"""The examples in the README and the manual run, and print what the page shows.

`make examples` also runs this file alone, against an installed wheel, so it uses no other test.
"""

import importlib
import math
import re
import shlex
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import pysmpec
from pysmpec.cli.main import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(-?\d+(?:\.\d*)?(?:e[-+]\d+)?)")
SECONDS = re.compile(r"[\d.]+ s$")
PAGES = {
    page.stem: page.read_text(encoding="utf-8")
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
}


def is_same_number(shown, printed):
    """Platforms differ in the last digit of a decimal, and in a residual's rounding error."""
    decimals = re.fullmatch(r"-?\d+\.(\d+)", shown)
    slack = 1.01 * 10 ** -len(decimals[1]) if decimals else 0
    return math.isclose(float(shown), float(printed), rel_tol=1e-5, abs_tol=max(slack, 1e-6))


def is_same_line(shown, printed):
    if shown.endswith(" ..."):
        shown = shown.removesuffix(" ...")
        printed = " ".join(printed.split()[: len(shown.split())])
    ours, theirs = (NUMBER.split(SECONDS.sub("", line)) for line in (shown, printed))
    words = [[part.split() for part in parts[::2]] for parts in (ours, theirs)]
    return words[0] == words[1] and all(map(is_same_number, ours[1::2], theirs[1::2]))


def is_shown(shown, printed):
    """Whether two lists of lines agree. Three dots stand for any lines, or the rest of one."""
    if not shown:
        return not printed
    if shown[0].strip() == "...":
        return any(is_shown(shown[1:], printed[k:]) for k in range(len(printed) + 1))
    return bool(printed) and is_same_line(shown[0], printed[0]) and is_shown(shown[1:], printed[1:])


def assert_shown(shown, printed):
    lines = ([line for line in text.splitlines() if line.strip()] for text in (shown, printed))
    assert is_shown(*lines), f"The page shows:\n{shown}\nThe example prints:\n{printed}"


@pytest.mark.parametrize(
    "page", [name for name, text in PAGES.items() if re.search("```(python|console)", text)]
)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    """A block with a title is a file. A Python block that prints has a text block after it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    names, blocks = {}, BLOCK.findall(PAGES[page])
    for (language, title, body), after in zip(blocks, [*blocks[1:], ("", "", "")], strict=True):
        if title:
            Path(title).write_text(body, encoding="utf-8")
        elif language == "python":
            exec(compile(body, page, "exec"), names)
            assert_shown(after[2] if after[:2] == ("text", "") else "", capsys.readouterr().out)
        elif language == "console":
            for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", body, re.MULTILINE):
                assert main(shlex.split(command)[1:]) == 0, command
                assert_shown(shown or "...", capsys.readouterr().out)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("shown", "printed", "agrees"),
    [
        ("price 6.917\nengine implicit, 0.41 s", "price  6.916\nengine implicit, 12.00 s", True),
        ("residual 0.0e+00", "residual 3.1e-12", True),
        ("...\nb\n...", "a\nb\nc", True),
        ("a 1 ...", "a 1 b", True),
        ("a 1 ...", "a 2 b", False),
        ("price 6.917", "price 6.92", False),
        ("2 found", "3 found", False),
        ("engine implicit, 0.41 s", "engine extensive, 0.41 s", False),
        ("residual 0.0e+00", "residual 1.0e-03", False),
        ("a", "a\nb", False),
        ("b\n...\na", "a\nb", False),
    ],
)
def test_only_times_and_last_digits_may_differ(shown, printed, agrees):
    assert is_shown(shown.splitlines(), printed.splitlines()) == agrees


def test_each_gallery_model_gets_the_method_that_the_manual_says():
    rows = re.findall(r"^\|.*\| `([^`]+)` \|.*\| `(\w+)` \|$", PAGES["reach"], re.MULTILINE)
    assert len(rows) >= 4
    for method, name in rows:
        assert method in str(importlib.import_module(f"pysmpec.gallery.{name}").problem.check())


def test_every_public_name_is_documented():
    assert [name for name in pysmpec.__all__ if f"pysmpec.{name}" not in PAGES["api"]] == []
    assert all(getattr(pysmpec, name).__doc__ for name in pysmpec.__all__)
