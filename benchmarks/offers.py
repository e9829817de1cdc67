"""Offers into large markets, against a coordinate search on warm linear programs."""

import logging
import time

import numpy as np
from pysmpec.gallery.day_ahead_offer import OFFER_CAP, draw_scenarios

import pysmpec
from benchmarks import families
from benchmarks.clearing import Clearing
from benchmarks.measure import apart, megabytes
from benchmarks.pages import publish, publish_figure

# Scenarios, buses and hours.
RACES = {"24 buses, 24 hours, 8 days": (8, 24, 24), "1,354 buses, 100 scenarios": (100, 1354, 1)}
EVALUATIONS = [(100, 24, 24), (1000, 24, 24), (100, 24, 240), (100, 200, 1), (100, 2000, 1)]
_RIVALS_SECONDS = 40


def by_hand(scenarios, buses, hours):
    return Clearing(*families.grid_for_offers(buses), draw_scenarios(scenarios, hours), owned=3)


def rival(*shape):
    """Moves some units in some hours to a rival's price, or at random. Gives its best by time."""
    began, random = time.perf_counter(), np.random.default_rng(0)
    market, hours = by_hand(*shape), shape[2]
    prices = [OFFER_CAP, *(unit[2] for unit in families.grid_for_offers(shape[1])[0])]
    offers = market.costs.copy()
    trail = [(time.perf_counter() - began, market.profit(offers))]
    while time.perf_counter() - began < _RIVALS_SECONDS:
        first, length = random.integers(hours), random.choice([1, 1, 2, 3, 6, hours])
        first *= length < hours
        units, trial = random.permutation(3)[: random.integers(1, 4)], offers.copy()
        near = offers[first, units[0]] + random.normal(0, 2)
        price = random.choice([random.choice(prices), near, random.choice(offers.ravel())])
        trial[first : first + length, units] = price
        trial = trial.clip(market.costs, OFFER_CAP)
        if (trial != offers).any() and (profit := market.profit(trial)) >= trail[-1][1]:
            offers = trial
            trail.append((time.perf_counter() - began, profit))
    return [*trail, (_RIVALS_SECONDS, trail[-1][1])]


def ours(*shape):
    """The best by time, from the start of ``solve``; and the peak MB."""
    _warm_up()
    problem, trail, began = families.day_ahead(*shape), [], time.perf_counter()

    def progress(row):
        if row["scenarios"] == shape[0]:
            trail.append((time.perf_counter() - began, row["objective"]))

    result = pysmpec.solve(problem, threads=1, progress=progress)
    profit = by_hand(*shape).profit(result["offer"].reshape(-1, 3))
    assert result.status == "converged" and abs(result.objective / profit - 1) < 1e-4
    return [*trail, (result.seconds, result.objective)], megabytes()


def evaluation(*shape, threads=1):
    """Our seconds and the loop's, each with its set-up."""
    _warm_up()
    problem, offers = families.day_ahead(*shape), np.full((shape[2], 3), 30.5)
    result = pysmpec.evaluate(problem, {"offer": offers.ravel()}, threads=threads)
    began, profit = time.perf_counter(), by_hand(*shape).profit(offers)
    assert result.status == "converged" and abs(result.objective / profit - 1) < 1e-4
    return result.seconds, time.perf_counter() - began


def _warm_up():
    logging.disable(logging.WARNING)
    pysmpec.solve(families.day_ahead(2, 24, 4), starts=1)
    pysmpec.evaluate(families.day_ahead(2, 24, 1), {"offer": [30.5] * 3})  # By shared bases.


def _draw(trails):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for ax, (name, pair) in zip(figure.subplots(1, len(trails)), trails.items(), strict=True):
        best = max(trail[-1][1] for trail in pair)
        for trail, label, colour in zip(
            pair, ("pysmpec", "by hand"), ("#1f6fb2", "#808080"), strict=True
        ):
            seconds, profits = np.transpose(trail)
            ax.step(seconds, 100 * profits / best, where="post", color=colour, label=label)
        ax.set(xlabel="seconds", ylabel="profit, % of the best", title=name, ylim=(94, 100.3))
        ax.grid(alpha=0.25)
        ax.legend(loc="lower right")
    publish_figure(figure, "offers.png")


def races():
    trails, rows = {}, []
    for name, shape in RACES.items():
        (own, peak), other = apart(ours, *shape), apart(rival, *shape)
        trails[name], goal = (own, other), other[-1][1]
        reached = next((f"{at:.3g}" for at, profit in own if profit >= goal * (1 - 1e-6)), "never")
        rows.append(
            (
                name,
                f"{goal:,.0f}",
                f"{own[-1][1]:,.0f}",
                reached,
                f"{own[-1][0]:.3g}",
                f"{peak:.0f}",
            )
        )
    header = ["Market", "Profit by hand", "Ours", "Seconds to equal it", "Seconds in all", "MB"]
    publish("benchmarks.md", "offers", header, rows)
    _draw(trails)


def evaluations():
    rows = []
    for shape, threads in [*((each, 1) for each in EVALUATIONS), (EVALUATIONS[1], 2)]:
        own, loop = apart(evaluation, *shape, threads=threads)
        rows.append(
            (*(f"{k:,}" for k in shape), threads, f"{own:.3g}", f"{loop:.3g}", f"{own / loop:.2g}")
        )
    header = ["Scenarios", "Buses", "Hours", "Threads", "Seconds", "The loop's", "Ratio"]
    publish("benchmarks.md", "clearing", header, rows)
