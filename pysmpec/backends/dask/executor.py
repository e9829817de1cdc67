"""The workers of a Dask client, which may come and go, and may not have this pysmpec."""

import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from pysmpec.core.clock import Clock
from pysmpec.core.errors import DataError, Error, logger
from pysmpec.core.settings import SETTINGS

_POLL = 0.2


class Lost(Error):
    """What a task needed has gone with its worker."""


def require_client(client: Any) -> None:
    if client is None:
        return
    if not all(hasattr(client, name) for name in ("submit", "scatter")):
        raise DataError(f"client must be a dask.distributed.Client; got {client!r}.")
    if client.status != "running":
        raise DataError(f"The Dask client is {client.status}. Open a new one, or drop client=.")


class DaskExecutor:
    def __init__(self, client: Any, clock: Clock) -> None:
        self.client, self._clock = client, clock
        self._threads: dict[str, int] = {}
        self._refreshed = self._last_had_workers = time.monotonic()
        self._has_warned = False
        # The scheduler unpickles each graph, so it needs pysmpec as well.
        self._build = _probe()()
        _require_same("scheduler", client.run_on_scheduler(_probe()), self._build)
        self.refresh()

    def refresh(self) -> dict[str, int]:
        """The threads of each worker that is there now. A new worker's pysmpec is checked."""
        threads = self.client.nthreads()
        if new := sorted(set(threads) - set(self._threads)):
            try:
                builds = self.client.run(_probe(), workers=new, on_error="return")
            except KeyError:  # One of them has left again.
                builds = {}
            for address in new:
                if isinstance(build := builds.get(address), tuple):
                    _require_same(f"worker {address}", build, self._build)
                else:
                    del threads[address]
        self._threads, self._refreshed = threads, time.monotonic()
        return threads

    def threads(self) -> dict[str, int]:
        """As of a moment ago. There is at least one worker."""
        if time.monotonic() - self._refreshed > SETTINGS.seconds_between_polls:
            self.refresh()
        while not self._threads:
            # An adaptive cluster starts workers only for tasks that wait.
            self.result(self.client.submit(abs, 0, pure=False))
            self.refresh()
        return self._threads

    def result(self, future: Any) -> Any:
        """Wait for it, checking the clock and the workers meanwhile."""
        from distributed import KilledWorker

        self._last_had_workers = time.monotonic()
        while True:
            self._clock.check()
            try:
                return future.result(timeout=_POLL)
            except TimeoutError:
                self._check_workers()
            except (CancelledError, KilledWorker) as error:
                require_client(self.client)
                self.refresh()
                raise Lost(
                    "The Dask workers died at their work. See their logs: they may need more "
                    f"memory. Dask says: {error}"
                ) from error
            except Exception:
                self.refresh()  # A new worker without this pysmpec would explain it.
                raise

    def _check_workers(self) -> None:
        if time.monotonic() - self._refreshed > SETTINGS.seconds_between_polls:
            self.refresh()
        if self._threads:
            self._last_had_workers = time.monotonic()
        elif time.monotonic() - self._last_had_workers > SETTINGS.seconds_for_workers:
            if not getattr(self.client.cluster, "plan", None):
                raise DataError(
                    "The Dask client has no workers. Start some, wait for them with "
                    "client.wait_for_workers(1), or drop client=."
                )
            if not self._has_warned:
                self._has_warned = True
                logger.warning("Still waiting for the Dask workers that the cluster has asked for.")


def _probe() -> Callable[[], tuple[str, str]]:
    """A function that tells a process's pysmpec. Being nested, it travels without the package."""

    def build() -> tuple[str, str]:
        import hashlib
        import importlib
        import pathlib

        try:
            package = importlib.import_module("pysmpec")
        except Exception as error:
            return "", repr(error)
        if "_digest" not in vars(package):  # A process runs what it has loaded, so once will do.
            digest, paths = hashlib.sha256(), pathlib.Path(package.__path__[0]).rglob("*.py")
            for path in sorted(paths, key=lambda each: each.parts):
                if "gallery" not in path.parts[-2:]:
                    digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
            vars(package)["_digest"] = digest.hexdigest()[:8]
        return str(getattr(package, "__version__", "of no version")), vars(package)["_digest"]

    return build


def _require_same(who: str, build: tuple[str, str], ours: tuple[str, str]) -> None:
    (version, digest), (own, own_digest) = build, ours
    if not version:
        raise DataError(
            f"The Dask {who} cannot import pysmpec: {digest}. Install pysmpec {own} on the "
            "scheduler and on every worker, and restart them."
        )
    if (version, digest) != (own, own_digest):
        raise DataError(
            f"The Dask {who} has pysmpec version {version} (source {digest}), and this process "
            f"has {own} (source {own_digest}). Install the same one everywhere, and restart."
        )
