"""Our default solve beside the solvers of pyomo.mpec, on the gallery."""

import logging
from importlib import import_module

import pysmpec
from benchmarks.pages import publish

SOLVERS = ("sipp", "mpec_nlp", "mpec_nlp_tuned", "mpec_minlp")
MODELS = (
    "picnic",
    "stackelberg_cournot",
    "strategic_bidding",
    "retail_tariff",
    "road_tolls",
    "capacity_investment",
    "supply_plan",
)


def cells(problem: pysmpec.Problem) -> list[str]:
    # A product of 1e-7 allows each side 3e-4, so this is the least that is fair to mpec_nlp.
    frame = pysmpec.compare(problem, SOLVERS, time_limit=30, tolerance=1e-3)
    sign = -1 if frame.attrs["sense"] == "maximise" else 1
    least = (sign * frame["objective"][frame["status"] == "converged"]).min()
    found = []
    for row in frame.itertuples():
        text = row.status.replace("_", " ")
        if row.violation <= 1e-3:
            is_best = sign * row.objective <= least + 1e-5 * abs(least)
            text = f"**{row.objective:.7g}**" if is_best else f"{row.objective:.7g}"
            text += "" if row.violation <= 1e-6 else f" (violation {row.violation:.0e})"
        found.append(f"{text}, {row.seconds:.2g} s" if row.seconds >= 0 else text)
    return found


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    problems = {name: import_module(f"models.{name}").problem for name in MODELS}
    pysmpec.solve(problems["picnic"])  # Loading the libraries is timed for no solver.
    rows = [[f"`{name}`", *cells(problem)] for name, problem in problems.items()]
    publish("benchmarks.md", "comparison", ["Model", *(f"`{name}`" for name in SOLVERS)], rows)
