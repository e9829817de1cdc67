"""One branch-and-cut tree, for a program whose rows come from a caller as they are needed."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pysmpec.backends.linear import Linear, Range
from pysmpec.backends.scip.mixed import NONLINEAR, finite, optimised
from pysmpec.backends.supervision import served

_SETTINGS = NONLINEAR | {
    # These would reason as if they knew all the rows.
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "misc/usesymmetry": 0,
    "numerics/feastol": 1e-7,
}
_LAST = -9_999_999  # As a priority: after integrality, and after the linear rows.


class Node(NamedTuple):
    """The optimum of a node's linear program."""

    x: np.ndarray
    is_integral: bool
    is_early: bool  #: Whether only the leading columns are known to be integral.
    bounds: Range  #: The node's own, at an integral point.
    number: int
    depth: int
    entries: int  #: About how many that program has.
    bound: float  #: Of the whole tree.

    @property
    def is_open(self) -> np.ndarray:
        return self.bounds[0] < self.bounds[1]


class Separation(NamedTuple):
    """Cuts ``matrix @ x >= floors``. An integral point that gets none settles its node."""

    matrix: sparse.csr_array
    floors: np.ndarray
    cutoff: float  #: Only points that cost less are wanted.
    #: An integer to branch on all the same, since its tiny fraction times a big-M is not tiny.
    leak: int | None = None
    #: Or the node's branches, each with rows like the cuts.
    children: Sequence[tuple[sparse.csr_array, np.ndarray]] = ()
    defers: bool = False  #: Whether an early point is left to SCIP's own branching.


class Nonlinear(NamedTuple):
    """What an integral point must meet besides."""

    pairs: Any = ()  #: Rows of two variables, of which one must be zero.
    #: Gives the nonlinear term of each row that has one, in SCIP's variables.
    terms: Callable[[list[Any]], dict[int, Any]] = lambda _: {}


def minimise_lazily(
    program: Linear,
    is_integer: np.ndarray,
    cutoff: float,
    separate: Callable[[Node], Separation | None],
    rest: Nonlinear = Nonlinear(),  # noqa: B008
    period: int = 1,
    leading: int = 0,
    seconds: float = np.inf,
) -> bool:
    """Whether the tree is exhausted. ``separate`` keeps the incumbent, and stops it with None.

    It sees one fractional point in each ``period``. The integers among the ``leading`` columns are
    branched on first, and it sees a point early, as soon as those are whole.
    """
    from pyscipopt import SCIP_PARAMSETTING, SCIP_RESULT, Conshdlr, ExprCons, Model, quicksum

    model = Model()
    model.hideOutput()
    model.setPresolve(SCIP_PARAMSETTING.OFF)
    model.setHeuristics(SCIP_PARAMSETTING.OFF)
    model.setSeparating(SCIP_PARAMSETTING.OFF)
    model.setParams(_SETTINGS | {"limits/time": np.clip(seconds, 0, 1e19)})
    own = [
        model.addVar(vtype="I" if is_whole else "C", lb=finite(low), ub=finite(high), obj=cost)
        for is_whole, low, high, cost in zip(is_integer, *program.bounds, program.cost, strict=True)
    ]

    def bodies(matrix: sparse.csr_array) -> Iterator[Any]:
        entries, columns = matrix.data.tolist(), matrix.indices.tolist()
        for begin, end in pairwise(matrix.indptr.tolist()):
            yield quicksum(entries[j] * own[columns[j]] for j in range(begin, end))

    def cuts(matrix: sparse.csr_array, floors: np.ndarray) -> Iterator[Any]:
        return map(ExprCons, bodies(matrix), floors.tolist())

    def limit(cost: float) -> None:
        if cost < model.getObjlimit():
            model.setObjlimit(cost)

    is_stopped = False

    class Handler(Conshdlr):
        ask: Callable[[Node], Separation | None]
        is_early, calls = False, 0

        def enforce(self, is_integral: bool) -> dict[str, Any]:
            nonlocal is_stopped
            x = np.array([model.getSolVal(None, each) for each in own])
            place = model.getNNodes(), model.getDepth(), model.getNLPRows() * len(own)
            local = map(model.getTransformedVar, own if is_integral else ())
            ends = np.reshape([(each.getLbLocal(), each.getUbLocal()) for each in local], (-1, 2))
            node = Node(
                x,
                is_integral,
                self.is_early,
                (ends[:, 0], ends[:, 1]),
                *place,
                model.getDualbound(),
            )
            found = None if is_stopped else self.ask(node)  # A stop drops its node.
            if found is None:
                is_stopped = True
                model.interruptSolve()
            elif len(found.floors):
                for cut in cuts(found.matrix, found.floors):
                    model.addCons(cut, removable=True, dynamic=True, check=False)
                limit(found.cutoff)
                return {"result": SCIP_RESULT.CONSADDED}
            elif found.children:
                for rows in found.children:
                    child = model.createChild(0, model.getLocalEstimate())
                    for cut in cuts(*rows):
                        model.addConsNode(child, cut, check=False, removable=False)
                limit(found.cutoff)
                return {"result": SCIP_RESULT.BRANCHED}
            elif found.leak is not None:
                model.branchVar(model.getTransformedVar(own[found.leak]))
                return {"result": SCIP_RESULT.BRANCHED}
            else:
                limit(found.cutoff)
                if found.defers:
                    return {"result": SCIP_RESULT.FEASIBLE}
            return {"result": SCIP_RESULT.CUTOFF if is_integral else SCIP_RESULT.DIDNOTFIND}

        def consenfolp(self, *_: Any) -> dict[str, Any]:
            if self.is_early and not all(model.isFeasIntegral(each.getLPSol()) for each in first):
                return {"result": SCIP_RESULT.FEASIBLE}
            return self.enforce(True)

        def conssepalp(self, *_: Any) -> dict[str, Any]:
            self.calls += 1
            return {"result": SCIP_RESULT.DIDNOTRUN} if self.calls % period else self.enforce(False)

        def consenfops(self, *_: Any) -> dict[str, Any]:
            return {"result": SCIP_RESULT.SOLVELP}

        def conscheck(self, *_: Any) -> dict[str, Any]:
            return {"result": SCIP_RESULT.INFEASIBLE}

        def conslock(self, _: Any, kind: int, positive: int, negative: int) -> None:
            for each in own:
                model.addVarLocksType(each, kind, positive + negative, positive + negative)

    terms, rows = rest.terms(own), bodies(sparse.csr_array(program.matrix))
    for k, (body, low, high) in enumerate(zip(rows, *program.rows, strict=True)):
        if (ends := (finite(low), finite(high))) != (None, None):
            model.addCons(ExprCons(body + terms.get(k, 0.0), *ends))
    for first, second in rest.pairs:
        model.addConsSOS1([own[first], own[second]])
    first = [own[j] for j in np.flatnonzero(is_integer[:leading])]
    for each in first:
        model.chgVarBranchPriority(each, 1)
    handler, early = Handler(), Handler()
    if first:
        early.is_early = True
        model.includeConshdlr(early, "early", "", enfopriority=1, needscons=False)
    model.includeConshdlr(
        handler, "lazy", "", enfopriority=_LAST, chckpriority=_LAST, sepafreq=1, needscons=False
    )
    limit(cutoff)

    def work(ask: Callable[[Node], Separation | None]) -> bool:
        handler.ask = early.ask = ask
        return optimised(model)

    return served(work, separate) and not is_stopped and model.getStatus() == "infeasible"
