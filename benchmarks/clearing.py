"""The day-ahead market by hand: its matrices, and a loop over a warm-started HiGHS."""

import highspy
import numpy as np
from scipy import sparse

from pysmpec.gallery import day_ahead_offer as market

_SHADE = 1e-6  # An offer is lowered by this share of its margin, so that it wins its ties.
_MOST_COPIES = 10


class Clearing:
    """An hour's columns are units, their changes, wind, shedding, flows and angles."""

    def __init__(self, units, lines, load, scenarios, owned):
        (bus, size, cost, ramp), (susceptance, limit) = (
            np.array(units).T,
            np.array([*lines.values()]).T,
        )
        self._level, self._wind = scenarios.values["level"], scenarios.values["wind"]
        hours, count, at = self._level.shape[1], len(units), sparse.eye_array(len(load)).tocsr()
        leaving = at[[i for i, _ in lines]] - at[[j for _, j in lines]]
        each, sources = sparse.eye_array(count), at[[market.FARM, *range(len(load))]].T
        angles = -sparse.diags_array(susceptance, dtype=float) @ leaving[:, 1:]
        hour = sparse.block_array(
            [
                [at[bus.astype(int)].T, None, sources, -leaving.T, None],
                [None, None, None, sparse.eye_array(len(lines)), angles],
                [each, -each, None, None, None],
            ]
        )
        (height, width), own = hour.shape, np.arange(count)
        before = sparse.coo_array((-np.ones(count), (height - count + own, own)), hour.shape)
        matrix = sparse.kron(sparse.eye_array(hours), hour)
        matrix = (matrix + sparse.kron(sparse.eye_array(hours, k=-1), before)).tocsc()
        zeros, free = np.zeros(len(load)), np.full(len(load), np.inf)
        costs = np.r_[cost, 0 * ramp, 0, zeros + market.LOST_LOAD, 0 * limit, zeros[1:]]
        lower = np.tile(np.r_[0 * size, -ramp, 0, zeros, -limit, -free[1:]], hours)
        upper = np.tile(np.r_[size, ramp, 0, free, limit, free[1:]], hours)
        lower[count : 2 * count], upper[count : 2 * count] = -np.inf, np.inf  # The first hour.
        starts = np.arange(hours, dtype=np.int32)[:, None]
        self._offers, self._farms = starts * width + own[:owned], starts[:, 0] * width + 2 * count
        self._balances = (starts * height + np.arange(len(load))).ravel()
        self._prices, self._load = starts * height + bus[:owned].astype(int), np.array(load)
        self.costs = np.tile(cost[:owned], (hours, 1))
        # A few scenarios each keep their own basis. Many pass one on, in the order of their loads.
        self._order, self._copies = np.argsort(self._level.sum(axis=1)), []
        for _ in range(len(self._order) if len(self._order) <= _MOST_COPIES else 1):
            highs, sides = highspy.Highs(), np.zeros(matrix.shape[0])
            highs.setOptionValue("output_flag", False)
            highs.addRows(len(sides), sides, sides, 0, [], [], [])
            entries = matrix.nnz, matrix.indptr, matrix.indices, matrix.data
            highs.addCols(len(lower), np.tile(costs, hours), lower, upper, *entries)
            self._copies.append(highs)

    def profit(self, offers):
        bids, total = (offers - _SHADE * (offers - self.costs)).ravel(), 0
        for k in self._order:
            highs = self._copies[k % len(self._copies)]
            loads = np.outer(self._level[k], self._load).ravel()
            highs.changeColsCost(len(bids), self._offers.ravel(), bids)
            highs.changeRowsBounds(len(loads), self._balances, loads, loads)
            highs.changeColsBounds(len(self._farms), self._farms, 0 * self._wind[k], self._wind[k])
            highs.run()
            found = highs.getSolution()
            margins = np.array(found.row_dual)[self._prices] - self.costs
            total += np.sum(margins * np.array(found.col_value)[self._offers])
        self._order = self._order[::-1]
        return total / len(self._order)
