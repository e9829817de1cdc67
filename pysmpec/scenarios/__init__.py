"""Uncertainty: scenarios from arrays, distributions and files."""

from pysmpec.scenarios.grid import discretize
from pysmpec.scenarios.reading import read_scenarios
from pysmpec.scenarios.sampling import sample
from pysmpec.scenarios.table import Origin, Scenarios

__all__ = ["Origin", "Scenarios", "discretize", "read_scenarios", "sample"]
