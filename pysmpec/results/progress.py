"""Shows a solve's stages as they end."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pysmpec.core.clock import Clock
from pysmpec.core.errors import DataError, logger
from pysmpec.core.status import Status
from pysmpec.program.run import Record
from pysmpec.results.report import row_of
from pysmpec.results.result import Result

Progress = bool | Callable[[dict[str, Any]], object] | None
Observer = Callable[[Record], None]

_PATIENCE = 1.0  # Seconds before a solve counts as long.
_TICK = 0.25


def line_of(row: dict[str, Any]) -> str:
    if "bound" in row:
        return (
            f"proof      objective {row['objective']:<10.7g}  bound {row['bound']:<10.7g}  "
            f"gap {row['gap']:.1e}"
        )
    return (
        f"stage {row['stage']:<3} mu {row['mu']:.0e}  objective {row['objective']:<10.7g}  "
        f"residual {row['residual']:.0e}  n {row['scenarios']}"
    )


def last_line(result: Result) -> str:
    """What ends a log. The message of a failure is left to the warning."""
    line = f"{result.status}: objective {result.objective:.10g}, after {result.seconds:.2f} s."
    return f"{line} {result.message}" if result.status == Status.CONVERGED else line


def teed(progress: Progress) -> Progress:
    """Print each stage to standard output, in place of any other display."""
    require_progress(progress)

    def show(row: dict[str, Any]) -> None:
        print(line_of(row), flush=True)
        if callable(progress):
            progress(row)

    return show


def require_progress(progress: Progress) -> None:
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise DataError(f"progress must be True, False or a function; got {progress!r}.")


@contextmanager
def watching(progress: Progress, clock: Clock) -> Iterator[Observer]:
    require_progress(progress)
    rows: list[dict[str, Any]] = []
    is_live = (progress is None or progress is True) and _is_interactive()

    def observe(record: Record) -> None:
        row = {"stage": len(rows) + 1, **row_of(record), "elapsed": clock.seconds}
        rows.append(row)
        logger.debug("%s", line_of(row))
        if callable(progress):
            progress(dict(row))
        elif progress and not is_live:
            print(f"{line_of(row)}  {clock.seconds:.1f} s", file=sys.stderr)

    if not is_live:
        yield observe
        return
    done = threading.Event()
    delay = 0 if progress else _PATIENCE
    painter = threading.Thread(target=_paint, args=(rows, clock, done, delay), daemon=True)
    painter.start()
    try:
        yield observe
    finally:
        done.set()
        painter.join()


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def _is_interactive() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


def _paint(rows: list[dict[str, Any]], clock: Clock, done: threading.Event, delay: float) -> None:
    """Keep one line up to date until the solve is done, and then clear it."""
    if done.wait(delay):
        return

    def text() -> str:
        return f"{clock.seconds:5.1f} s  {line_of(rows[-1]) if rows else 'setting up'}"

    if _in_notebook():  # Rich's live display would need ipywidgets there.
        from IPython.display import display

        handle = display({"text/plain": text()}, raw=True, display_id=True)
        while not done.wait(_TICK):
            handle.update({"text/plain": text()}, raw=True)
        handle.update({"text/plain": ""}, raw=True)
        return
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    with Live(
        console=Console(stderr=True),
        get_renderable=lambda: Text(text(), no_wrap=True),
        transient=True,
        redirect_stdout=False,
    ):
        done.wait()
