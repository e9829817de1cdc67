"""Draws the pictures in the README and the manual: python -m benchmarks.pictures [NAME ...]"""

import re
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

import pysmpec
from benchmarks.pages import DOCS
from pysmpec import plot
from pysmpec.gallery import city_tolls, picnic, strategic_bidding

README = DOCS.parent / "README.md"


def example(page: Path, blocks: int = 1) -> dict:
    """The names that a page's first examples define."""
    names: dict = {}
    with TemporaryDirectory() as folder, chdir(folder):
        for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)[:blocks]:
            exec(code, names)
    return names


def concepts() -> Figure:
    figure, axes = pyplot.subplot_mosaic(
        [["events"] * 3, ["pair", "response", "objective"]],
        height_ratios=[1, 5],
        figsize=(11, 4.6),
        layout="constrained",
    )
    _draw_events(axes["events"])
    _draw_pair(axes["pair"])

    names, prices = example(README), np.linspace(1, 14, 157)
    problem, optima = names["problem"], names["result"].local_optima
    results = [pysmpec.evaluate(problem, {"price": price}) for price in prices]
    labels = [f"d = {size:g}" for size in problem.scenarios.values["market"]]
    axes["response"].plot(prices, [each["sales"] for each in results], label=labels)
    axes["response"].set(title="The followers' response", xlabel="price x", ylabel="sales y")
    axes["objective"].plot(prices, [each.objective for each in results], "k")
    axes["objective"].plot(optima["price"], optima["objective"], "oC3", label="local optima")
    axes["objective"].set(title="The leader's objective", xlabel="price x", ylabel="mean revenue")
    for name in ("pair", "response", "objective"):
        axes[name].legend(frameon=False)
        axes[name].spines[["top", "right"]].set_visible(False)
    return figure


def _draw_events(ax: Axes) -> None:
    events = "1. The leader decides x", "2. The scenario d is revealed", "3. Followers choose y"
    box = {"boxstyle": "round,pad=0.7", "facecolor": "aliceblue", "edgecolor": "C0"}
    ax.text(0.5, 0.6, "   →   ".join(events), ha="center", va="center", size=13, bbox=box)
    ax.set_axis_off()


def _draw_pair(ax: Axes) -> None:
    ax.plot([0, 0, 1], [1, 0, 0], "k", lw=3, label="0 ≤ a ⊥ b ≥ 0")
    for mu in (0.3, 0.15):
        a = np.geomspace(mu**2, 1)
        ax.plot(a, mu**2 / a, "--", label=f"smoothed, mu = {mu}")
    ax.set(title="One pair", xlabel="a", ylabel="b")


def landscape() -> Figure:
    names = example(README)
    return plot.landscape(names["problem"], names["result"]).figure


def tornado() -> Figure:
    return plot.tornado(example(DOCS / "questions.md", blocks=2)["table"]).figure


def plots() -> Figure:
    figure, axes = pyplot.subplots(3, 2, figsize=(12, 12), layout="constrained")
    bidding, weather = strategic_bidding.problem, {"weather": stats.truncnorm(-3, 3)}
    best = pysmpec.solve(bidding)
    plot.convergence(best, ax=axes[0, 0])
    tested = pysmpec.evaluate(picnic.problem, {"price": 9}, pysmpec.sample(weather, 4096))
    plot.outcomes(tested, ax=axes[0, 1])
    plot.landscape(bidding, best, ax=axes[1, 0])
    plot.study(
        pysmpec.convergence_study(picnic.problem, weather, [8, 32, 128, 512], starts=1),
        ax=axes[1, 1],
    )
    plot.frontier(pysmpec.risk_frontier(bidding, 0.8, engine="implicit"), ax=axes[2, 0])
    plot.comparison(pysmpec.compare(bidding, time_limit=10), ax=axes[2, 1])
    return figure


def city() -> Figure:
    return city_tolls.draw(pysmpec.solve(city_tolls.problem))


if __name__ == "__main__":
    for draw in (concepts, landscape, tornado, plots, city):
        if draw.__name__ in sys.argv[1:] or not sys.argv[1:]:
            draw().savefig(DOCS / "images" / f"{draw.__name__}.png", dpi=90)
