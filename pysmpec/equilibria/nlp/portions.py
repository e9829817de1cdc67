"""Differentiates a large NLP a portion at a time.

One call of CasADi on all of it could not be stopped, and takes time that grows with its square.
"""

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, pick
from pysmpec.backends.ipopt.nlp import Nlp
from pysmpec.backends.ipopt.parts import Stacked, Symbolic
from pysmpec.core.clock import Clock
from pysmpec.core.settings import SETTINGS


def in_portions(
    x: ca.SX, parameters: ca.SX, values: np.ndarray, costs: ca.SX, rows: ca.SX, clock: Clock
) -> Nlp:
    """As ``Symbolic``, for the sum of the ``costs``."""
    clock.check()
    count = -(-ca.n_nodes(column([costs, rows])) // SETTINGS.portion_nodes)
    if count <= 1:
        return Symbolic(x, parameters, values, ca.sum1(column([0, costs])), rows)
    places, portions = {each.element_hash(): k for k, each in enumerate(x.elements())}, []
    for parts in zip(*(_split(each, count) for each in (costs, rows)), strict=True):
        clock.check()
        used = map(places.get, map(ca.SX.element_hash, ca.symvar(column(parts))))
        own = np.sort([k for k in used if k is not None]).astype(int)
        nlp = Symbolic(pick(x, own), parameters, values, ca.sum1(column([0, parts[0]])), parts[1])
        portions.append((_Placed(nlp, own), parts[1].numel()))
    return Stacked(portions)


def _split(vector: ca.SX, count: int) -> list[ca.SX]:
    cuts = np.linspace(0, vector.numel(), count + 1).astype(int).tolist()
    return [column([each]) for each in ca.vertsplit(vector, cuts)]


class _Placed:
    """An NLP whose variables have these places, in rising order, among more."""

    def __init__(self, nlp: Nlp, places: np.ndarray) -> None:
        self._nlp, self._places = nlp, places
        self.jacobian_pattern = nlp.jacobian_pattern[0], places[nlp.jacobian_pattern[1]]
        self.hessian_pattern = places[nlp.hessian_pattern[0]], places[nlp.hessian_pattern[1]]

    def objective(self, x: np.ndarray) -> float:
        return self._nlp.objective(x[self._places])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return np.bincount(self._places, self._nlp.gradient(x[self._places]), len(x))

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self._nlp.constraints(x[self._places])

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._nlp.jacobian(x[self._places])

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, factor: float) -> np.ndarray:
        return self._nlp.hessian(x[self._places], multipliers, factor)
