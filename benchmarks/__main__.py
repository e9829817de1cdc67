"""Runs the named parts, or else all: markets, networks, proofs, and so on."""

import sys

from benchmarks import markets, networks, proofs, questions, sampling, speed

PARTS = {
    "markets": markets.run,
    "networks": networks.run,
    "proofs": proofs.run,
    "questions": questions.run,
    "speed": lambda: speed.targets(*speed.growth()),
    "afterwards": speed.afterwards,
    "dask": speed.on_dask,
    "sampling": sampling.errors,
}

if __name__ == "__main__":
    for name in [word for word in sys.argv[1:] if word != "--docs"] or PARTS:
        PARTS[name]()
