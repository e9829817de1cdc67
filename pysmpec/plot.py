"""Pictures. Each function draws on ``ax``, or on a new figure, and returns the Matplotlib axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from pysmpec.analysis.landscape import evaluate_many
from pysmpec.core import memory
from pysmpec.core.errors import DataError, did_you_mean, import_extra
from pysmpec.core.options import require_count, require_positive
from pysmpec.problem import Problem
from pysmpec.results.result import Result, contents_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

__all__ = [
    "comparison",
    "convergence",
    "frontier",
    "landscape",
    "network",
    "outcomes",
    "study",
    "tornado",
]

FIGURE: dict[str, Any] = {"figsize": (6.4, 4.2), "layout": "constrained"}
_BLUE, _ORANGE, _GREY, _RED = "#1f6fb2", "#e08214", "#a0a0a0", "#c1272d"


def convergence(result: Result, *, ax: Axes | None = None) -> Axes:
    """How far each stage's objective is from the final one, and its residual."""
    history = result.history
    if history.empty:
        raise DataError("This result has no stages to plot. Pass one from solve.")
    ax, stages = (
        _axes(ax, "Convergence by stage, before the polish"),
        np.arange(1, len(history) + 1),
    )
    gap = abs(history["objective"] - result.objective) / max(abs(result.objective), 1e-12)
    ax.semilogy(
        stages, gap.clip(lower=1e-16), "o-", color=_BLUE, label="objective, relative to the final"
    )
    ax.semilogy(
        stages, history["residual"].clip(lower=1e-16), "s-", color=_ORANGE, label="residual"
    )
    is_sampled = history["scenarios"].nunique() > 1
    rows = history[["mu", "scenarios"]].itertuples(index=False)
    ax.set_xticks(stages, [f"{mu:.0e}" + f"\n{count:,}" * is_sampled for mu, count in rows])
    ax.set_xlabel("mu, and scenarios" if is_sampled else "mu")
    ax.legend()
    return ax


def outcomes(result: Result, *, alpha: float | None = None, ax: Axes | None = None) -> Axes:
    """The distribution of the objective over the scenarios, with its mean and its CVaR.

    ``alpha`` is that of the problem's risk by default, or else 0.95.
    """
    if alpha is None:
        alpha = 0.95 if result.risk is None else result.risk.alpha
    count = len(result.scenario_names)
    memory.require(48 * count, f"A plot of {count:,} outcomes", "Evaluate fewer scenarios for it.")
    values, weights = np.asarray(result.outcomes), np.asarray(result.probabilities)
    shown = np.isfinite(values) & (weights > 0)
    values, weights = values[shown], weights[shown]
    ax = _axes(ax, "Outcomes")
    if len(values) > 20 and np.ptp(values) > 1e-9 * abs(values).max():
        bins = int(np.clip(np.sqrt(len(values)), 10, 60))
        ax.hist(values, bins, weights=weights, color=_BLUE, alpha=0.6, edgecolor="white")
    else:
        # Outcomes too close to tell apart share a stem.
        _, places = np.unique(
            np.round(100 * (values - values.min()) / (np.ptp(values) or 1)), return_inverse=True
        )
        heights = np.bincount(places, weights)
        ax.stem(np.bincount(places, weights * values) / heights, heights, basefmt=" ")
    tail = result.tail_mean(alpha)
    ax.axvline(result.mean, ymax=0.8, color="black", label=f"mean: {result.mean:,.6g}")
    ax.axvline(
        tail,
        ymax=0.8,
        color=_RED,
        linestyle="--",
        label=f"CVaR, the worst {100 * (1 - alpha):.3g}%: {tail:,.6g}",
    )
    ax.set(xlabel=_objective_label(result), ylabel="probability", ylim=(0, 1.25 * ax.get_ylim()[1]))
    ax.legend(loc="upper right", framealpha=1)
    return ax


def landscape(
    problem: Problem,
    result: Result,
    over: Sequence[Any] | None = None,
    *,
    points: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The leader's objective over one or two variables, with the local optima marked.

    ``over`` lists them; by default they are the leader's. The others stay at the result's values,
    so an optimum that differs in those lies off the picture's surface. Gaps are infeasible.
    ``points`` is the number along each axis. Beyond 1,024 scenarios a sample is used.
    """
    over = [over] if isinstance(over, str) or hasattr(over, "ctype") else over
    if points is not None:
        require_count("points", points, least=2)
    grid, heights = evaluate_many(problem, result, over, points)
    held = ", with the rest as in the answer" if result.leader.keys() - grid else ""
    ax, names, optima = _axes(ax, f"The leader's objective{held}"), list(grid), result.local_optima
    columns = [f"{name} (Var)" if f"{name} (Var)" in optima else name for name in names]
    if len(grid) == 1:
        ax.plot(grid[names[0]], heights, "o:" if len(heights) < 40 else "-", color=_BLUE)
        others, answer = optima[[*columns, "objective"]], [result[names[0]], result.objective]
    else:
        ax.grid(False)
        colours = "viridis_r" if contents_of(result).sense > 0 else "viridis"
        mesh = ax.pcolormesh(*grid.values(), heights.T, cmap=colours, shading="nearest")
        ax.figure.colorbar(mesh, ax=ax, label=_objective_label(result))
        others, answer = optima[columns], [result[name] for name in names]
    marks: dict[str, Any] = {"edgecolor": "black", "zorder": 3, "clip_on": False}
    if len(others) > 1:
        across, up = others.to_numpy()[1:].T
        ax.scatter(across, up, s=45, color="white", label="other local optima", **marks)
    ax.scatter(answer[0], answer[1], s=220, marker="*", color=_RED, label="answer", **marks)
    ax.set(xlabel=names[0], ylabel=names[1] if len(grid) == 2 else _objective_label(result))
    title = "blank: infeasible" if np.isnan(heights).any() else None
    ax.legend(title=title, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, frameon=False)
    return ax


def study(frame: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The two estimates of a `convergence_study`, which close in on the true optimum."""
    _require(frame, "tested", "convergence_study")
    ax, sizes = _axes(ax, "How many scenarios?"), frame["scenarios"]
    lines = ("objective", _BLUE, "the samples' own optima"), ("tested", _ORANGE, "out of sample")
    for name, colour, label in lines:
        ax.plot(sizes, frame[name], "o-", color=colour, label=label)
        ax.fill_between(
            sizes, frame[f"{name}_low"], frame[f"{name}_high"], color=colour, alpha=0.18, lw=0
        )
    ax.set(xscale="log", xlabel="scenarios", ylabel="objective")
    ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
    ax.minorticks_off()
    ax.legend(title=f"with {frame.attrs.get('level', 0.95):.0%} intervals, from local solves")
    return ax


def frontier(frame: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The mean against the CVaR, for each weight of a `risk_frontier` that converged."""
    _require(frame, "cvar", "risk_frontier")
    ax, solved = (
        _axes(ax, "Mean against risk, by the weight on CVaR"),
        frame[frame["status"] == "converged"],
    )
    points = solved[["cvar", "mean"]].to_numpy()
    ax.plot(*points.T, "o-", color=_BLUE)
    # Weights that give nearly the same point share a label.
    near = 0.03 * np.ptp(points, axis=0) + 1e-7 * abs(points).max() if len(points) else 0
    groups: list[tuple[Any, list[float]]] = []
    for point, weight in zip(points, solved["weight"], strict=True):
        if not groups or (abs(point - groups[-1][0]) > near).any():
            groups.append((point, []))
        groups[-1][1].append(weight)
    for point, (first, *rest) in groups:
        label = f"{first:g} to {rest[-1]:g}" if rest else f"{first:g}"
        ax.annotate(label, point, xytext=(7, 5), textcoords="offset points")
    ax.margins(0.15)
    alpha = f" at {frame.attrs['alpha']:g}" if "alpha" in frame.attrs else ""
    ax.set(xlabel=f"CVaR{alpha}", ylabel="mean")
    return ax


def comparison(frame: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The time that each solver of `compare` took, labelled with what it found."""
    _require(frame, "violation", "compare")
    ax, places = _axes(ax, "Solvers, rechecked"), np.arange(len(frame))
    is_solved, seconds = frame["status"] == "converged", frame["seconds"].clip(lower=1e-3)
    sign = -1 if frame.attrs.get("sense") == "maximise" else 1
    costs = sign * frame["objective"].where(is_solved)
    is_best = costs <= costs.min() + 1e-5 * max(abs(costs.min()), 1)
    left = seconds.min() / 3 if seconds.notna().any() else 1e-2
    colours = np.select([is_best, is_solved], [_BLUE, _ORANGE], _GREY)
    ax.barh(places, (seconds - left).fillna(0), 0.6, left, color=list(colours))
    for place, row, wins in zip(places, frame.itertuples(), is_best, strict=True):
        label = row.status.replace("_", " ")
        if row.status == "converged":
            label = f"objective {row.objective:,.7g}" + ("" if wins else ", worse")
        elif row.violation > 0:
            label += f", violation {row.violation:.0e}"
        end = (np.fmax(row.seconds, left), place)
        ax.annotate(label, end, xytext=(5, 0), textcoords="offset points", va="center")
    ax.set(xscale="log", xlabel="seconds")
    ax.set_xlim(left, left * np.fmax(seconds.max() / left, 10) ** 1.9)
    ax.set_yticks(places, list(frame.index))
    ax.set_ylim(len(frame) - 0.5, -0.5)
    ax.grid(False, axis="y")
    return ax


def tornado(
    table: pd.DataFrame, *, of: str = "objective", change: float = 0.1, ax: Axes | None = None
) -> Axes:
    """What a rise or a fall of each Param by the share ``change`` is worth, to first order.

    ``table`` is from `sensitivity`, and ``of`` is one of its columns. The largest is on top. At a
    kink only the rise is known, and a Param without a derivative has no bar.
    """
    require_positive("change", change)
    values = getattr(table, "attrs", {}).get("values")
    if values is None:
        raise DataError("tornado takes the table that pysmpec.sensitivity returns.")
    if of not in table.columns[:-1]:
        raise DataError(f"There is no column {of!r}.{did_you_mean(str(of), table.columns[:-1])}")
    effects = table[of] * change * np.abs([values[name] for name in table.index])
    effects = effects.iloc[np.argsort(effects.abs().fillna(-1).to_numpy(), kind="stable")]
    is_kinked, places = table["note"][effects.index].str.contains("increase"), range(len(effects))
    ax = _axes(ax, "What each Param is worth")
    ax.barh(places, effects.fillna(0), color=_BLUE, label=f"rises by {change:.0%}")
    ax.barh(places, -effects.fillna(0) * ~is_kinked, color=_ORANGE, label=f"falls by {change:.0%}")
    marks = np.where(effects.isna(), " (no derivative)", np.where(is_kinked, " (kink)", ""))
    ax.set_yticks(places, list(effects.index + marks), parse_math=False)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_xlabel(f"change in {of}", parse_math=False)
    ax.legend()
    return ax


def network(
    links: pd.DataFrame,
    flows: Any,
    tolls: Mapping[Any, float] | pd.Series | None = None,
    *,
    places: Mapping[Any, tuple[float, float]] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each link as wide as its flow, on the right of its direction, and the tolls beside theirs.

    ``links`` is from `read_tntp`, or has its ``init_node`` and ``term_node``. ``flows`` has a
    number for each of its rows, and ``tolls`` one for some of their labels. ``places`` gives each
    node's x and y. Without it, nodes lie about as far apart as the links between them say.
    """
    for column in ("init_node", "term_node"):
        _require(links, column, "read_tntp")
    flows, tolls = np.asarray(flows, float), dict({} if tolls is None else tolls)
    if flows.shape != (len(links),):
        raise DataError(
            f"flows needs a number for each of the {len(links)} links; got shape {flows.shape}. "
            "For the mean over the scenarios, pass result.probabilities @ result[name]."
        )
    if unknown := [each for each in tolls if each not in links.index]:
        raise DataError(f"tolls has {unknown[0]!r}, which is not the label of a row of links.")
    nodes, ends = np.unique(links[["init_node", "term_node"]].to_numpy(), return_inverse=True)
    if places is not None and (missing := [each for each in nodes.tolist() if each not in places]):
        raise DataError(f"places lacks node {missing[0]!r}. Give an x and a y for every node.")
    points = _layout(ends) if places is None else np.array([places[k] for k in nodes], float)
    tails, heads = points[ends.T]
    along = heads - tails
    right = along[:, ::-1] * [1, -1] / np.maximum(np.hypot(*along.T), 1e-300)[:, None]
    gap, most = 0.05 * np.median(np.hypot(*along.T)), np.nanmax(abs(flows), initial=1e-300)
    ax = _axes(ax, f"Flows, up to {most:,.5g}" + ", and tolls" * bool(tolls))
    widths = 0.3 + np.nan_to_num(abs(flows)) / most * min(35 / len(links) ** 0.5, 6)
    for k, label in enumerate(links.index):
        line, colour = np.array([tails[k], heads[k]]) + gap * right[k], _BLUE
        if label in tolls:
            place, colour = tails[k] + 0.4 * along[k] + 4 * gap * right[k], _ORANGE
            ax.text(place[0], place[1], f"{tolls[label]:.2f}", color=_RED, ha="center", va="center")
        ax.plot(*line.T, color=colour, linewidth=widths[k], solid_capstyle="butt")
    circle = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": _GREY}
    for node, point in zip(nodes, points, strict=True) if len(nodes) <= 80 else ():
        ax.text(point[0], point[1], str(node), size=7, ha="center", va="center", bbox=circle)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def _layout(ends: np.ndarray) -> np.ndarray:
    """Classical multidimensional scaling of the numbers of links between the nodes."""
    count = ends.max() + 1
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), (count, count))
    squares = shortest_path(graph, directed=False, unweighted=True) ** 2
    squares[np.isinf(squares)] = 2 * squares[np.isfinite(squares)].max()
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    values, vectors = np.linalg.eigh(-centred / 2)
    return vectors[:, :-3:-1] * np.sqrt(abs(values[:-3:-1]))


def _axes(ax: Axes | None, title: str) -> Axes:
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot").subplots(**FIGURE)
    assert ax is not None
    ax.set_title(title)
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    ax.ticklabel_format(useOffset=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _objective_label(result: Result) -> str:
    return f"objective ({'lower' if contents_of(result).sense > 0 else 'higher'} is better)"


def _require(frame: Any, column: str, builder: str) -> None:
    if column not in getattr(frame, "columns", ()):
        raise DataError(f"This plot takes the DataFrame that pysmpec.{builder} returns.")
