"""Predicts where the followers will end in any scenario, from where they ended in a sample."""

from typing import NamedTuple

import numpy as np

_MOST_SCENARIOS = 4096
_SCENARIOS_A_COEFFICIENT = 8  # With fewer, a fit follows the noise.


class Predictor(NamedTuple):
    """An affine function of a scenario's data, kept within the range that the sample showed."""

    intercepts: np.ndarray
    coefficients: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def __call__(self, data: np.ndarray) -> np.ndarray:
        """A row of values for each row of data."""
        values = data @ self.coefficients
        values += self.intercepts
        return np.clip(values, self.lower, self.upper, out=values)


#: The followers' first values: one row for all, a row for each scenario, or a rule for those.
Start = np.ndarray | Predictor


def fitted(data: np.ndarray, per_scenario: np.ndarray, default: np.ndarray) -> Start:
    """By least squares. A row of ``per_scenario`` is NaN where the followers were not solved."""
    every = slice(None, None, -(-len(data) // _MOST_SCENARIOS))
    is_known = np.isfinite(per_scenario[every]).all(axis=1)
    data, per_scenario = data[every][is_known], per_scenario[every][is_known]
    if not len(data):
        return default
    centre, mean = data.mean(axis=0), per_scenario.mean(axis=0)
    if not per_scenario.size or not 0 < _SCENARIOS_A_COEFFICIENT * len(centre) <= len(data):
        return mean
    spread = np.maximum(abs(data - centre).max(axis=0), 1e-9 * abs(centre) + 1e-300)
    coefficients = (
        np.linalg.lstsq((data - centre) / spread, per_scenario - mean, 1e-6)[0] / spread[:, None]
    )
    return Predictor(
        mean - centre @ coefficients,
        coefficients,
        per_scenario.min(axis=0),
        per_scenario.max(axis=0),
    )
