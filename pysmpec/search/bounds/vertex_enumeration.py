"""Proves the optimum where the leader sets linear followers' costs, as with offers or tariffs.

This is vertex enumeration. It branches on the leader's variables alone, along the facets of the
critical regions, until each scenario keeps one critical region throughout. The cost is concave
there, so it is least at a vertex. The facets are the same in every scenario, so the work grows in
step with the number of scenarios.
"""

from collections.abc import Iterator

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pysmpec.backends import highs
from pysmpec.backends.algebra import column, depends, derivative, is_affine, nonzeros, pick
from pysmpec.backends.kernel import regions
from pysmpec.core.factored import blank
from pysmpec.core.risk import is_averse
from pysmpec.core.status import Status
from pysmpec.core.threads import slices
from pysmpec.equilibria.parametric.cache import BasisCache
from pysmpec.equilibria.parametric.evaluator import ParametricOracle
from pysmpec.equilibria.parametric.shard import Costs
from pysmpec.equilibria.solver import Feature, Grade
from pysmpec.program.blocks import Kind, Structure
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.instance import Point
from pysmpec.program.program import Program
from pysmpec.program.run import Run
from pysmpec.search.bounds.polytope import ON, Polytope
from pysmpec.search.bounds.prover import Prover

_MOST_VARIABLES = 10  # A box has two to this power of vertices.
_BATCH = 256


class ByVertices(Prover):
    method = "branching on the leader's variables, along the facets of the critical regions"
    needs = Feature.REGIONS | Feature.BASES

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        instance, program = structure.instance, structure.program
        forms = [each.form for each in structure.blocks if each.kind == Kind.LINEAR and each.form]
        if not (structure.is_piecewise and len(forms) == len(structure.blocks)):
            return "the followers are not linear programs"
        if (
            instance.has_second_stage
            or program.integers
            or program.holds
            or is_averse(instance.risk)
        ):
            return "it has a second stage, integer variables, held constraints or a risk measure"
        if structure.uncertain_rows or any(
            each.has_limits or not each.is_quadratic for each in forms
        ):
            return "the leader's constraints or a curved cost bear on the followers' ties"
        if not 0 < program.first_stage <= _MOST_VARIABLES or _region(program) is None:
            return "the leader's decisions are no small polytope"
        return _why_not_concave(program, instance.data[0])

    def prove(self) -> bool:
        run, oracle = self._run, self._oracle
        instance, region = oracle.structure.instance, _region(oracle.structure.program)
        solvers = oracle.region_solvers
        program, seen = instance.program, dict[bytes, np.ndarray]()
        assert region is not None
        feasible_set = LeaderFeasibleSet(program, run.options.tolerance)
        evaluator = ParametricOracle(run, solvers, Costs(program, solvers), feasible_set, instance)
        facets = [_Facets(each, instance.data, program.first_stage) for each in oracle.basis_caches]
        for part in _parts(region, facets, run):
            seen.update(
                zip(map(bytes, np.round(part.vertices, 10) + 0.0), part.vertices, strict=True)
            )
            self._announce(-np.inf)
        vertices, least = np.array(list(seen.values())), np.inf
        for rows in slices(len(vertices), _BATCH):
            trials = evaluator.evaluate_many(vertices[rows])[0]
            if any(each.infeasibility > ON or not np.isfinite(each.cost) for each in trials):
                return False
            best = min(trials, key=lambda each: each.cost)
            self.propose(Point(best.x, blank(len(instance), program.per_scenario)), best.cost)
            least = min(best.cost, least)
        if any(
            each.only_local or (each.grades != Grade.FEASIBLE).any() for each in oracle.basis_caches
        ):
            return False
        self._raise_bound(least)
        return True


class _Facets:
    """One block's critical regions, each with its facets as planes in the leader's variables."""

    def __init__(self, basis_cache: BasisCache, data: np.ndarray, count: int) -> None:
        self._basis_cache, self.data, self._known = basis_cache, data, dict[int, np.ndarray]()
        form, one = basis_cache.form, data[:1]
        origin = form.parameters(np.zeros(count), one)
        self._moves = np.array([form.parameters(unit, one) - origin for unit in np.eye(count)])

    def of(self, x: np.ndarray, scenarios: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each region that these scenarios have at ``x``: its planes, and which of them do."""
        parameters = self._basis_cache.form.parameters(x, self.data[scenarios])
        choice = self._basis_cache.locate(parameters)
        order = np.argsort(choice, kind="stable")
        for lanes in np.split(order, np.flatnonzero(np.diff(choice[order])) + 1):
            if (region := int(choice[lanes[0]])) not in self._known:
                lane = lanes[:1]
                facets = regions.nearest_facets(
                    self._basis_cache.table, parameters[lane], self._moves, choice[lane]
                )
                facets = facets[facets[:, 0] < np.inf]
                self._known[region] = np.c_[facets[:, 1:], facets[:, 0] - facets[:, 1:] @ x]
            yield self._known[region], scenarios[lanes]


def _parts(region: Polytope, blocks: list[_Facets], run: Run) -> Iterator[Polytope]:
    """Split the polytope until no facet cuts a part. Scenarios whose region fills one are done."""
    random, everyone = np.random.default_rng(0), np.arange(len(blocks[0].data))
    outside = -np.eye(1, region.vertices.shape[1] + 1, region.vertices.shape[1])
    waiting = [(region, [(block, outside, everyone) for block in blocks])]
    while waiting:
        run.clock.check()
        part, groups = waiting.pop()
        corners = np.c_[part.vertices, np.ones(len(part.vertices))].T
        lost, cut, centre = dict[_Facets, list[np.ndarray]](), [], None
        while groups or lost:
            if not groups:
                if centre is None:  # A random point lies on no facet.
                    weights = 1 + random.random(len(part.vertices))
                    centre = weights @ part.vertices / weights.sum()
                block, own = lost.popitem()
                groups = [(block, *each) for each in block.of(centre, np.concatenate(own))]
                is_fresh = True
            elif centre is None:
                is_fresh = False
            block, planes, scenarios = groups.pop()
            heights = planes @ corners
            is_below, is_above = heights.min(axis=1) < -ON, heights.max(axis=1) > ON
            if (is_below & ~is_above).any() and not is_fresh:
                lost.setdefault(block, []).append(scenarios)
            elif (is_cutting := is_below & is_above).any():
                cut.append((block, planes[is_cutting], scenarios))
        if not cut:
            yield part
            continue
        _, planes, _ = max(cut, key=lambda group: len(group[2]))
        above, _, below = part.split(planes[0] @ corners)
        waiting += [(below, list(cut)), (above, cut)]


def _region(program: Program) -> Polytope | None:
    """The leader's decisions, if they form a polytope."""
    feasible_set, count = LeaderFeasibleSet(program, 1e-6), program.first_stage
    if feasible_set.is_curved.any():
        return None
    offsets, matrix = feasible_set.linearised(np.zeros(count))
    rows = -offsets, np.where(feasible_set.is_equality, -offsets, np.inf)
    simplex = highs.Simplex(matrix, (feasible_set.lower, feasible_set.upper))
    ends = [simplex.minimise(cost, rows) for cost in np.r_[np.eye(count), -np.eye(count)]]
    if any(end.status != Status.CONVERGED or abs(end.x).max() > 1e5 for end in ends):
        return None
    region = Polytope.box(*(np.diag(each) for each in np.split(np.array([e.x for e in ends]), 2)))
    for offset, row, is_equality in zip(offsets, matrix, feasible_set.is_equality, strict=True):
        heights = region.vertices @ row + offset
        if heights.min() < -ON and heights.max() > ON:
            region = region.split(heights)[int(is_equality)]
        elif heights.min() < -ON or (is_equality and heights.max() > ON):
            return None
    return region


def _why_not_concave(program: Program, example: np.ndarray) -> str | None:
    """The leader must move only one side of each pair, with no data, and at a linear cost."""
    x, rows = program.variables[: program.first_stage].values, program.rows.values
    graph = sparse.block_array([[None, program.incidence], [program.incidence.T, None]])
    labels = connected_components(graph, directed=False)[1]
    moves = np.isin(labels, labels[: rows.numel()][depends(rows, x)])
    moved, sides = pick(rows, moves[: rows.numel()]), moves[: 2 * len(program.g)]
    duals = pick(program.per_scenario_symbols, moves[rows.numel() :])
    both = column([x, duals])
    if depends(moved, program.data).any() or sides.reshape(2, -1).all(axis=0).any():
        return "the facets of the critical regions differ by scenario"
    if not is_affine(column([moved, program.objective]), both):
        return "the leader's cost is curved within a critical region"
    cross_terms = nonzeros(
        derivative(ca.densify(ca.gradient(program.objective, duals)), program.per_scenario_symbols)
    )
    if cross_terms.numel() and not Formulation(program, example).is_cost_linear:
        return "strong duality does not make the leader's cost linear"
    return None
