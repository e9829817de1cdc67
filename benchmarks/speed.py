"""Time and memory against the number of scenarios, and what each option costs."""

import tracemalloc
from collections.abc import Callable
from typing import Any

import pysmpec
from benchmarks import families, measure
from benchmarks.measure import Timing, apart
from benchmarks.pages import publish, publish_figure

MILLION = 2**20
SIZES = (16, 128, 1024, 16384, 131072, MILLION, 10_000_000)


def growth() -> tuple[dict[int, Timing], dict[int, float]]:
    ours = {size: apart(measure.solve, "market", size) for size in SIZES}
    extensive = {
        size: apart(measure.solve, "market", size, engine="extensive") for size in SIZES[:3]
    }
    limits = {"time_limit": 90, "tolerance": 1e-3}
    rows = {n: pysmpec.compare(families.market(n), "mpec_nlp", **limits).iloc[0] for n in SIZES[:3]}
    pyomo = {size: row["seconds"] for size, row in rows.items() if row["status"] == "converged"}

    def line(size: int, found: Timing) -> list[str]:
        optimum, other = families.MARKET_OPTIMUM.get((size, 10)), rows.get(size)
        return [
            f"{size:,}",
            "" if other is None else f"{pyomo[size]:.3g}" if size in pyomo else other["status"],
            f"{extensive[size].seconds:.3g}" if size in extensive else "",
            f"{found.seconds:.3g}",
            f"{found.passes:.1f}" if size >= 16384 else "",
            f"{found.megabytes:,.0f}",
            found.status if optimum is None else f"{abs(found.objective - optimum):.0e}",
        ]

    header = ["Scenarios", "`mpec_nlp`, s", "Extensive, s", "Implicit, s", "Passes", "MB", "Error"]
    publish("benchmarks.md", "growth", header, [line(*each) for each in ours.items()])
    times = {"mpec_nlp": pyomo, "extensive engine": extensive, "implicit engine": ours}
    _draw(
        {
            name: {k: getattr(v, "seconds", v) for k, v in each.items()}
            for name, each in times.items()
        }
    )
    return ours, pyomo


def _draw(lines: dict[str, dict[int, float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    ax = figure.subplots()
    for (name, line), colour in zip(lines.items(), ("#808080", "#e08214", "#1f6fb2"), strict=True):
        ax.loglog(list(line), list(line.values()), "o-", color=colour, label=name)
    ax.set(xlabel="scenarios", ylabel="seconds", title="One local solve of the market, on one core")
    ax.grid(alpha=0.25)
    ax.legend(loc="lower right")
    publish_figure(figure, "growth.png")


def ratios(ours: dict[int, Timing], pyomo: dict[int, float]) -> None:
    def run(*arguments: object, **options: object) -> Timing:
        found = apart(measure.solve, *arguments, **options)
        assert found.status == "converged" or "time_limit" in options, found
        return found

    def ratio(slow: Timing, fast: Timing) -> str:
        return (
            f"{slow.seconds / fast.seconds:.2f} ({slow.seconds:.2f} s against {fast.seconds:.2f} s)"
        )

    risk, big = {"risk": pysmpec.CVaR(0.9, 0.5)}, ours[MILLION]
    picnic, wide, grid = run("picnic", 10**6), run("market", 1024, {"pairs": 100}), run("grid", 200)
    threaded = run("market", MILLION, threads=2)
    assert threaded.objective == big.objective
    assert abs(picnic.objective - families.PICNIC_OPTIMUM[10**6]) < 1e-6
    assert abs(wide.objective - families.MARKET_OPTIMUM[1024, 100]) < 1e-6
    slow = run("grid", 200, engine="extensive", time_limit=25 * grid.seconds)
    least = "" if slow.status == "converged" else "over "
    rows = [
        (
            "market(1,048,576): the default search, over a local solve",
            ratio(run("market", MILLION, starts=None), big),
        ),
        ("The same on one thread, over two", ratio(big, threaded)),
        ("The same with CVaR, over risk-neutral", ratio(run("market", MILLION, risk), big)),
        (
            "market(128): `mpec_nlp`'s time over ours",
            f"{pyomo[128] / ours[128].seconds:.0f}" if 128 in pyomo else "not run",
        ),
        ("picnic(1,000,000): passes", f"{picnic.passes:.1f}"),
        ("The same with CVaR, over risk-neutral", ratio(run("picnic", 10**6, risk), picnic)),
        ("market(1,024) with 100 pairs: passes", f"{wide.passes:.0f}"),
        (
            "118 buses and 200 scenarios: the extensive engine, over the implicit",
            least + ratio(slow, grid),
        ),
    ]
    publish("benchmarks.md", "ratios", ["Measure", "Found"], rows)


def leaders() -> None:
    """Ten times the leader's variables, in sparse models."""

    def line(name: str, shape: Callable[[int], dict[str, Any]]) -> list[str]:
        few, many = (apart(_shop, goods, shape(goods)) for goods in (100, 1000))
        return [
            name,
            *(f"{each:.2g}" for each in (few[0], many[0])),
            *(f"{b / a:.1f}" for a, b in zip(few, many, strict=True)),
        ]

    rows = [
        line("64 scenarios", lambda _: {}),
        line("4,096 scenarios", lambda _: {"scenarios": 4096}),
        line("a stock of each good", lambda _: {"stock": 110}),
        line("a limit on all sales", lambda goods: {"total": 100 * goods}),
        line("each good crowds out the next", lambda _: {"crowding": 0.2}),
        line("with CVaR", lambda _: {"risk": pysmpec.CVaR(0.9, 0.5)}),
    ]
    header = ["The shop", "100 prices, s", "1,000 prices, s", "Time, ratio", "Memory, ratio"]
    publish("benchmarks.md", "leaders", header, rows)


def _shop(goods: int, shape: dict[str, Any]) -> tuple[float, int]:
    """The seconds that a solve takes, and the most bytes that Python and its arrays then hold."""
    options: dict[str, Any] = {"starts": 1, "threads": 1}
    pysmpec.solve(families.shop(40, 4096), **options)  # Loads the libraries and the kernel.
    problem = families.shop(goods, **shape)
    seconds, result = measure.timed(lambda: pysmpec.solve(problem, **options), enough=5)
    assert result.status == "converged", result.message
    tracemalloc.start()
    pysmpec.solve(problem, **options)
    return seconds, tracemalloc.get_traced_memory()[1]


def afterwards() -> None:
    found = apart(measure.accessors, MILLION)
    publish(
        "benchmarks.md",
        "afterwards",
        ["Call", *(f"`{name}`" for name in found)],
        [["Seconds", *(f"{s:.2g}" for s in found.values())]],
    )
