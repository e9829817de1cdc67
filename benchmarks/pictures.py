"""Draws the pictures in the README and the manual: python -m benchmarks.pictures"""

import re

from matplotlib import pyplot
from scipy import stats

import pysmpec
from benchmarks.pages import DOCS
from models import city_tolls, picnic, strategic_bidding
from pysmpec import plot

if __name__ == "__main__":
    names: dict = {}
    exec(
        re.findall(r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text(), re.DOTALL)[0],
        names,
    )
    plot.landscape(names["problem"], names["result"]).figure.savefig(
        DOCS / "images/landscape.png", dpi=90
    )

    for code in re.findall(r"```python\n(.*?)```", (DOCS / "questions.md").read_text(), re.DOTALL)[
        :2
    ]:
        exec(code.replace('"tornado.png"', repr(str(DOCS / "images/tornado.png"))), names)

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
    figure.savefig(DOCS / "images/plots.png", dpi=85)

    city_tolls.draw(pysmpec.solve(city_tolls.problem)).savefig(DOCS / "images/city.png", dpi=85)
