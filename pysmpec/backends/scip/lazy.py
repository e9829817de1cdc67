"""One branch-and-cut tree, for a program whose rows come from a caller as they are needed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pysmpec.backends.linear import Linear
from pysmpec.backends.scip.mixed import finite, optimised
from pysmpec.backends.supervision import served

_SETTINGS = {
    "misc/catchctrlc": False,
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
    is_open: np.ndarray  #: At an integral point, the variables that the node has not fixed.
    number: int
    depth: int
    entries: int  #: About how many that program has.
    bound: float  #: Of the whole tree.


class Separation(NamedTuple):
    """Cuts ``matrix @ x >= floors``. An integral point that gets none settles its node."""

    matrix: sparse.csr_array
    floors: np.ndarray
    cutoff: float  #: Only points that cost less are wanted.
    #: An integer to branch on all the same, since its tiny fraction times a big-M is not tiny.
    leak: int | None = None


def minimise_lazily(
    program: Linear,
    is_integer: np.ndarray,
    cutoff: float,
    separate: Callable[[Node], Separation | None],
) -> bool:
    """Whether the tree is exhausted. ``separate`` keeps the incumbent, and stops it with None."""
    from pyscipopt import SCIP_PARAMSETTING, SCIP_RESULT, Conshdlr, ExprCons, Model, quicksum

    model = Model()
    model.hideOutput()
    model.setPresolve(SCIP_PARAMSETTING.OFF)
    model.setHeuristics(SCIP_PARAMSETTING.OFF)
    model.setSeparating(SCIP_PARAMSETTING.OFF)
    model.setParams(_SETTINGS)
    own = [
        model.addVar(vtype="I" if is_whole else "C", lb=finite(low), ub=finite(high), obj=cost)
        for is_whole, low, high, cost in zip(is_integer, *program.bounds, program.cost, strict=True)
    ]

    def add(matrix: sparse.csr_array, lower: np.ndarray, upper: np.ndarray, **flags: bool) -> None:
        entries, columns = matrix.data.tolist(), matrix.indices.tolist()
        for k, (low, high) in enumerate(zip(lower, upper, strict=True)):
            places = range(matrix.indptr[k], matrix.indptr[k + 1])
            body = quicksum(entries[j] * own[columns[j]] for j in places)
            model.addCons(ExprCons(body, finite(low), finite(high)), **flags)

    def limit(cost: float) -> None:
        if cost < model.getObjlimit():
            model.setObjlimit(cost)

    class Handler(Conshdlr):
        ask: Callable[[Node], Separation | None]
        is_stopped = False

        def enforce(self, is_integral: bool) -> dict[str, Any]:
            x = np.array([model.getSolVal(None, each) for each in own])
            place = model.getNNodes(), model.getDepth(), model.getNLPRows() * len(own)
            local = map(model.getTransformedVar, own if is_integral else ())
            is_open = np.array([each.getLbLocal() < each.getUbLocal() for each in local])
            node = Node(x, is_integral, is_open, *place, model.getDualbound())
            found = None if self.is_stopped else self.ask(node)  # A stop drops its node.
            if found is None:
                self.is_stopped = True
                model.interruptSolve()
            elif len(found.floors):
                tops = np.full(len(found.floors), np.inf)
                add(found.matrix, found.floors, tops, removable=True, dynamic=True, check=False)
                limit(found.cutoff)
                return {"result": SCIP_RESULT.CONSADDED}
            elif found.leak is not None:
                model.branchVar(model.getTransformedVar(own[found.leak]))
                return {"result": SCIP_RESULT.BRANCHED}
            else:
                limit(found.cutoff)
            return {"result": SCIP_RESULT.CUTOFF if is_integral else SCIP_RESULT.DIDNOTFIND}

        def consenfolp(self, *_: Any) -> dict[str, Any]:
            return self.enforce(True)

        def conssepalp(self, *_: Any) -> dict[str, Any]:
            return self.enforce(False)

        def consenfops(self, *_: Any) -> dict[str, Any]:
            return {"result": SCIP_RESULT.SOLVELP}

        def conscheck(self, *_: Any) -> dict[str, Any]:
            return {"result": SCIP_RESULT.INFEASIBLE}

        def conslock(self, _: Any, kind: int, positive: int, negative: int) -> None:
            for each in own:
                model.addVarLocksType(each, kind, positive + negative, positive + negative)

    add(sparse.csr_array(program.matrix), *program.rows)
    handler = Handler()
    model.includeConshdlr(
        handler, "lazy", "", enfopriority=_LAST, chckpriority=_LAST, sepafreq=1, needscons=False
    )
    limit(cutoff)

    def work(ask: Callable[[Node], Separation | None]) -> bool:
        handler.ask = ask
        return optimised(model)

    return served(work, separate) and not handler.is_stopped and model.getStatus() == "infeasible"
