"""The market from Dask arrays: time and memory as the scenarios outgrow the client."""

import logging
import pickle
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import pysmpec
from benchmarks import families
from benchmarks.measure import apart, megabytes, timed
from benchmarks.pages import publish


def market(count: int) -> pysmpec.Problem:
    """The scenarios of `families.market`, of which no more than a chunk ever exists."""
    import dask.array as da

    root = 1.2207440846057596
    w = [(da.arange(count, chunks=2**18) + 0.5) * root**-power % 1 for power in (1.0, 2.0, 3.0)]
    data = {"slope": 0.8 + 0.4 * w[0], "intercept": 14 + 10 * w[1], "shock": 3 * w[2] - 1.5}
    return replace(families.market(1), scenarios=pysmpec.Scenarios(data, lazy=True))


@contextmanager
def started(workers: int) -> Iterator[Any]:
    """A client of so many local workers, with a thread each; or None for none."""
    import distributed

    logging.disable(logging.WARNING)
    if not workers:
        yield None
        return
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=workers, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        pysmpec.solve(market(2**19), starts=1, client=client)  # Loads the kernel everywhere.
        yield client


def measured(count: int, workers: int, goes_on: bool) -> dict[str, Any]:
    from pysmpec.backends.dask.passes import Passes

    reduce, passes = Passes.reduce, []

    def counted(self: Passes, chunks: Any, function: Any, join: Any) -> Any:
        found = reduce(self, chunks, function, join)
        passes.append(len(pickle.dumps((function if workers else None, found))))
        return found

    with ExitStack() as stack:
        client = stack.enter_context(started(workers))
        Passes.reduce = counted
        result = pysmpec.solve(market(count), client=client, threads=None if workers else 1)
        assert result.status == "converged", result
        found = {"solve": result.seconds, "passes": len(passes), "bytes": max(passes[1:])}
        found |= {"in passes": result.history.query("mu == 0")["seconds"].sum()}
        if goes_on:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            began = time.perf_counter()
            assert result.certificate().stationarity == "S"
            found["certificate"], began = time.perf_counter() - began, time.perf_counter()
            result.to_parquet(f"{folder}/answer")
            found["to_parquet"] = time.perf_counter() - began
        peaks = client.run(megabytes).values() if client else []
    return found | {
        "objective": result.objective,
        "MB": megabytes(),
        "worker": max(peaks, default=0),
    }


def run() -> None:
    rows = []
    for power, workers, goes_on in ((24, 2, True), (26, 2, False), (24, 0, False)):
        found = apart(measured, 2**power, workers, goes_on)
        print(found, flush=True)
        later = (
            f"{found[name]:.0f}" if name in found else "" for name in ("certificate", "to_parquet")
        )
        worker = f"{found['worker']:.0f}" if workers else ""
        figures = f"{found['solve']:.0f}", found["passes"], f"{found['MB']:.0f}", worker
        rows.append([f"{2**power:,}", workers or "none", *figures, *later])
    header = ["Scenarios", "Workers", "Solve, s", "Readings", "Client, MB", "A worker, MB"]
    publish("benchmarks.md", "lazy", [*header, "`certificate`, s", "`to_parquet`, s"], rows)


def _seconds(workers: int) -> list[float]:
    tasks = (families.market(10**6), 1), (families.market(10**6), None), (market(2**23), None)
    with started(workers) as client:
        return [timed(partial(pysmpec.solve, p, starts=n, client=client))[0] for p, n in tasks]


def workers() -> None:
    names = "1,000,000 in memory, a local solve", "The same, a default search", "8,388,608, lazy"
    times = zip(names, apart(_seconds, 1), apart(_seconds, 2), strict=True)
    rows = [[name, f"{one:.3g}", f"{two:.3g}", f"{one / two:.2f}"] for name, one, two in times]
    header = ["Scenarios", "One worker, s", "Two, s", "Ratio"]
    publish("benchmarks.md", "workers", header, rows)
