"""Finds, for each scenario, a known piece that holds there, and the walls of that piece.

A piece makes a block's variables, and the tests of its own validity, linear forms in a scenario's
features. Where the block's matrix varies, each varying entry adds *echo* features: its change
times the variable that it multiplies. A small linear system finds those.
"""

from typing import NamedTuple

import numpy as np

from pysmpec.kernel.jit import compiled

#: The columns of ``Table.spans``. A piece's walls are the first of its tests.
TESTS, WALLS_END, TESTS_END, ECHOES, BRANCH = range(5)
_MOST_TRIED = 4096


class Table(NamedTuple):
    """The forms of all pieces, as the rows of one sparse matrix. A test passes from -1 up."""

    starts: np.ndarray
    features: np.ndarray
    weights: np.ndarray
    excuses: np.ndarray  #: For each row, another whose exceeding 1 excuses it, or else -1.
    spans: np.ndarray
    references: np.ndarray  #: For each piece, the varying entries that it was factorised with.
    entries: np.ndarray  #: For each echo, the feature that holds its entry,
    sources: np.ndarray  #: and which of a piece's echo forms gives its variable.


@compiled
def locate(table: Table, features: np.ndarray, choice: np.ndarray, branch: int, first: int) -> int:
    """Give each lane a piece from ``first`` on, or -1. ``choice`` holds hints. Return the work."""
    spans, work = table.spans, 0
    order = np.flatnonzero(spans[first:, BRANCH] == branch) + first
    suspects = spans[:, TESTS].copy()  # The test that a piece failed last tends to fail again.
    live = _live(table, features, order)
    system = _system(table)
    for lane in range(len(features)):
        values, hint, found = features[lane], choice[lane], -1
        if hint >= first and spans[hint, BRANCH] == branch:
            found = hint if _holds(table, hint, values, suspects, live, system) else -1
        for k in range(min(len(order), _MOST_TRIED) if found < 0 else 0):
            work += 1
            if _holds(table, order[k], values, suspects, live, system):
                found = order[k]
                for j in range(k, 0, -1):  # What held here may well hold next.
                    order[j] = order[j - 1]
                order[0] = found
                break
        choice[lane] = found
    return work


@compiled
def complete(table: Table, features: np.ndarray, choice: np.ndarray) -> None:
    """Fill in each lane's echoes for its piece."""
    system = _system(table)
    for lane in range(len(features) if len(table.sources) else 0):
        _echo(table, choice[lane], features[lane], system)


@compiled
def reach(table: Table, features: np.ndarray, moves: np.ndarray, choice: np.ndarray) -> np.ndarray:
    """How far back and how far on each lane's features may move before they meet a wall."""
    ends = np.full((len(features), 2), np.inf)
    for lane in range(len(features)):
        for row in range(table.spans[choice[lane], TESTS], table.spans[choice[lane], WALLS_END]):
            rate = _form(table, row, moves[lane])
            if abs(rate) > 10:
                side = 0 if rate > 0 else 1
                slack = max(_form(table, row, features[lane]), 0.0)
                ends[lane, side] = min(ends[lane, side], slack / abs(rate))
    return ends


@compiled
def nearest_walls(
    table: Table, features: np.ndarray, moves: np.ndarray, choice: np.ndarray
) -> np.ndarray:
    """Each wall where it is nearest: its distance, and then its unit normal along ``moves``."""
    count, normal = len(moves), np.empty(len(moves))
    offsets, size = np.full(len(table.spans), -1), 0
    for piece in choice:
        if offsets[piece] < 0:
            offsets[piece] = size
            size += table.spans[piece, WALLS_END] - table.spans[piece, TESTS]
    walls = np.full((size, 1 + count), np.inf)
    for lane in range(len(features)):
        begin = table.spans[choice[lane], TESTS]
        for row in range(begin, table.spans[choice[lane], WALLS_END]):
            length, wall = 0.0, walls[offsets[choice[lane]] + row - begin]
            for j in range(count):
                normal[j] = _form(table, row, moves[j, lane])
                length += normal[j] ** 2
            if length > 100:
                length = np.sqrt(length)
                distance = _form(table, row, features[lane]) / length
                if distance < wall[0]:
                    wall[0] = distance
                    for j in range(count):
                        wall[1 + j] = normal[j] / length
    return walls


@compiled
def _form(table: Table, row: int, values: np.ndarray) -> float:
    total = 0.0
    for k in range(table.starts[row], table.starts[row + 1]):
        total += table.weights[k] * values[table.features[k]]
    return total


@compiled
def _live(table: Table, features: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """For each row, the next that some lane may fail; or nothing, where lanes are too few."""
    if len(features) < 16 * len(pieces) or len(pieces) == 1 or len(table.sources):
        return np.zeros(0, np.int64)
    low, high = features[0].copy(), features[0].copy()
    for values in features:
        for f in range(len(values)):
            low[f], high[f] = min(low[f], values[f]), max(high[f], values[f])
    live = np.empty(len(table.excuses) + 1, np.int64)
    for piece in pieces:
        following = live[table.spans[piece, TESTS_END]] = table.spans[piece, TESTS_END]
        for row in range(following - 1, table.spans[piece, TESTS] - 1, -1):
            least = 0.0
            for k in range(table.starts[row], table.starts[row + 1]):
                weight, f = table.weights[k], table.features[k]
                least += weight * (low[f] if weight > 0 else high[f])
            following = live[row] = following if least >= -1 else row
    return live


@compiled
def _holds(
    table: Table,
    piece: int,
    values: np.ndarray,
    suspects: np.ndarray,
    live: np.ndarray,
    system: np.ndarray,
) -> bool:
    if len(table.sources) and not _echo(table, piece, values, system):
        return False
    row, end = table.spans[piece, TESTS], table.spans[piece, TESTS_END]
    if row < end and _fails(table, suspects[piece], values):
        return False
    while row < end:
        row = live[row] if len(live) else row
        if row < end and _fails(table, row, values):
            suspects[piece] = row
            return False
        row += 1
    return True


@compiled
def _fails(table: Table, row: int, values: np.ndarray) -> bool:
    total, size = 0.0, 0.0
    for k in range(table.starts[row], table.starts[row + 1]):
        term = table.weights[k] * values[table.features[k]]
        total, size = total + term, size + abs(term)
    if total >= -1 - 1e-14 * size:
        return False
    return table.excuses[row] < 0 or not _form(table, table.excuses[row], values) > 1


@compiled
def _system(table: Table) -> np.ndarray:
    size = table.sources.max() + 1 if len(table.sources) else 0
    return np.empty((size, size + 1))


@compiled
def _echo(table: Table, piece: int, values: np.ndarray, system: np.ndarray) -> bool:
    """Solve for the echoes, by Gauss and Jordan. Return whether the basis is regular here."""
    size, first = len(system), len(values) - len(table.sources)
    references = table.references[piece]
    for e in range(len(table.sources)):
        values[first + e] = values[table.entries[e]] - references[e]
    system[:] = 0.0
    for i in range(size):
        row, system[i, i] = table.spans[piece, ECHOES] + i, 1.0
        for k in range(table.starts[row], table.starts[row + 1]):
            f = np.int64(table.features[k])
            if f < first:
                system[i, size] += table.weights[k] * values[f]
            else:
                system[i, table.sources[f - first]] -= table.weights[k] * values[f]
    for j in range(size):
        pivot = j
        for i in range(j + 1, size):
            pivot = i if abs(system[i, j]) > abs(system[pivot, j]) else pivot
        if not abs(system[pivot, j]) > 1e-6:
            return False
        for k in range(j, size + 1):
            system[j, k], system[pivot, k] = system[pivot, k], system[j, k]
        for i in range(size):
            if i != j and system[i, j] != 0:
                factor = system[i, j] / system[j, j]
                for k in range(j, size + 1):
                    system[i, k] -= factor * system[j, k]
    for e, source in enumerate(table.sources):
        values[first + e] *= system[source, size] / system[source, source]
    return True
