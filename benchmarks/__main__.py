"""Runs the named parts, or else all: markets, networks, proofs, and so on."""

import os
import sys

from benchmarks import (
    contact,
    first_solve,
    integer_followers,
    integers,
    lazy,
    markets,
    networks,
    offers,
    proofs,
    questions,
    sampling,
    speed,
    stages,
    tolls,
)

PARTS = {
    "speed": lambda: speed.ratios(*speed.growth()),
    "afterwards": speed.afterwards,
    "leaders": speed.leaders,
    "lazy": lazy.run,
    "workers": lazy.workers,
    "first-solve": first_solve.run,
    "questions": questions.run,
    "markets": markets.run,
    "offers": offers.races,
    "clearing": offers.evaluations,
    "integers": integers.run,
    "integer-followers": integer_followers.run,
    "stages": stages.run,
    "proofs": proofs.run,
    "networks": networks.run,
    "tolls": tolls.races,
    "assignment": tolls.equilibria,
    "contact": contact.run,
    "sampling": sampling.errors,
}

if __name__ == "__main__":
    os.environ["PYSMPEC_COMPILE"] = "always"  # Else a small warm-up would load no kernel.
    for name in [word for word in sys.argv[1:] if word != "--docs"] or PARTS:
        PARTS[name]()
