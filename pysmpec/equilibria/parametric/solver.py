"""Linear and convex quadratic blocks, and second stages, by sharing optimal bases."""

from typing import Any, NamedTuple

import numpy as np

from pysmpec.backends.algebra import column, pick
from pysmpec.backends.kernel.tabulator import Tabulator
from pysmpec.core.factored import Factor
from pysmpec.core.notes import Code, note
from pysmpec.core.settings import SETTINGS
from pysmpec.equilibria.faults import conflict_fault
from pysmpec.equilibria.nlp.solver import TieBreaker
from pysmpec.equilibria.parametric.cache import BasisCache
from pysmpec.equilibria.parametric.lanes import SharedRegions
from pysmpec.equilibria.solver import BlockResponse, Feature, Grade
from pysmpec.program.affine import Affine
from pysmpec.program.blocks import Block, Kind, Structure
from pysmpec.program.instance import Instance
from pysmpec.program.program import Program
from pysmpec.program.run import Fault, Run

_PASSES = 3
_ROOM = 2  # A cache may always hold so many times the bases that one call has needed.


class Chosen(NamedTuple):
    parameters: np.ndarray
    choice: np.ndarray  #: The critical region of each lane.
    #: The lanes in which the leader's cost, being curved, is least between two critical regions.
    is_open: np.ndarray | None = None
    is_local: bool = False  #: Whether different starts led to different choices.


class Bases:
    name, engine = "shared bases", "implicit"
    is_monotone, most_lanes = True, 65536

    def __init__(self, run: Run, structure: Structure, block: Block) -> None:
        assert block.form is not None
        self.form: Affine = block.form
        self.per_scenario, self.lane_effort = block.per_scenario, 3e-7 + 2e-9 * self.form.size
        self.basis_cache = self._basis_cache(block, run.options.tolerance)
        self.basis_cache.work_under(run.clock, run.options.workers)
        self.is_exhaustive = False  #: Whether the cache must keep every region that it finds.
        self._most_found = 0
        self._context = run, structure, block
        self._cost = (
            None
            if self.form.is_quadratic
            else _cost_of(structure.program.within(block.per_scenario))
        )

    def __getstate__(self) -> dict[str, Any]:
        """A Dask worker only chooses critical regions."""
        return {key: value for key, value in vars(self).items() if key != "_context"}

    @staticmethod
    def provides(block: Block) -> Feature:
        features = Feature.EXACT | Feature.COMPLETE | Feature.REGIONS | Feature.BASES
        has_choice = block.kind != Kind.UNIQUE or block.has_second_stage
        is_linearised = not (block.form and block.form.is_quadratic)
        return features if has_choice and is_linearised else features | Feature.OPTIMAL

    @staticmethod
    def refusal(structure: Structure, block: Block) -> str | None:
        if why := polyhedral_refusal(block):
            return why
        if block.reacts_to_second_stage:
            return "its followers react to the second stage"
        if block.kind == Kind.GENERAL:
            return "it is not monotone"
        if block.is_too_varied:
            return "it is strictly convex, and has too much uncertain data to share bases"
        is_smooth = not (
            structure.is_piecewise or (block.has_second_stage and structure.second_stage_obstacle)
        )
        if block.kind == Kind.UNIQUE and is_smooth:
            return "it has one equilibrium, and the leader's cost is curved"
        return None

    def regions(self, x: np.ndarray, data: np.ndarray, hints: np.ndarray) -> SharedRegions:
        parameters, choice, *_ = self.choose(x, data, hints)
        return SharedRegions(self.basis_cache, x, data, parameters, choice, self.is_monotone)

    def choose(self, x: np.ndarray, data: np.ndarray, hints: np.ndarray | None = None) -> Chosen:
        """The best region for each lane. ``x`` is one decision for all, or a row for each."""
        known = len(self.basis_cache)
        is_full = self.basis_cache.maps.size > SETTINGS.basis_cache_entries
        if is_full and known > _ROOM * self._most_found and not self.is_exhaustive:
            # Those who hold regions of the old cache keep it for as long as they need it.
            self.basis_cache, known = self.basis_cache.emptied(), 0
        chosen = self._chosen(x, data, hints)
        self._most_found = max(self._most_found, len(self.basis_cache) - known)
        return chosen

    def _chosen(self, x: np.ndarray, data: np.ndarray, hints: np.ndarray | None) -> Chosen:
        parameters = self.form.parameters(x, data)
        if self._cost is None:
            return Chosen(parameters, self._locate(parameters, x, data, hints))
        best = self._descended(parameters, x, data, hints)
        # A concave cost may be least at either end of a tie.
        for gradient in np.vstack([self.form.concave_directions, -self.form.concave_directions]):
            new = self._descended(self.form.sloped(parameters, gradient), x, data, None)
            gains = self.costs(*best[:2], x, data) - self.costs(*new[:2], x, data)
            gains[self.basis_cache.grades[new.choice] != Grade.FEASIBLE] = 0
            for old, own in zip(best[:3], new[:3], strict=True):
                old[gains > 0] = own[gains > 0]  # type: ignore[index]
            has_ray = (self.basis_cache.grades[new.choice] == Grade.UNBOUNDED) | best.is_open
            best = best._replace(
                is_open=has_ray & (self.basis_cache.grades[best.choice] == Grade.FEASIBLE),
                is_local=best.is_local or bool((abs(gains) > 1e-9).any()),
            )
        return best

    def _descended(
        self, parameters: np.ndarray, x: np.ndarray, data: np.ndarray, hints: np.ndarray | None
    ) -> Chosen:
        """A cost that is not quadratic is linearised at the last choice, until that stands."""
        parameters = parameters.copy()
        choice = self._locate(parameters, x, data, hints)
        costs, basis_cache = self.costs(parameters, choice, x, data), self.basis_cache
        for _ in range(_PASSES):
            z = basis_cache.values(parameters, choice, slice(-1))
            moved = np.nan_to_num(self.form.parameters(x, data, z), posinf=1e6, neginf=-1e6)
            new = self._locate(moved, x, data, choice)
            gradient = (
                moved[:, : self.form.own_parameters]
                @ self.form.gradient[:-1, : self.form.own_parameters].T
            )
            gains = np.einsum("kj,kj->k", gradient, z - basis_cache.values(moved, new, slice(-1)))
            is_open = (gains > 1e-10) | (basis_cache.grades[new] == Grade.UNBOUNDED)
            lower = self.costs(moved, new, x, data)
            takes = (~is_open | (lower < costs)) & (basis_cache.grades[new] != Grade.UNBOUNDED)
            takes &= basis_cache.grades[choice] != Grade.UNBOUNDED
            parameters[takes], choice[takes], costs[takes] = moved[takes], new[takes], lower[takes]
            if not is_open.any():
                break
        return Chosen(parameters, choice, is_open & (basis_cache.grades[choice] == Grade.FEASIBLE))

    def costs(
        self, parameters: np.ndarray, choice: np.ndarray, x: np.ndarray, data: np.ndarray
    ) -> np.ndarray:
        """The leader's cost in each lane, apart from terms that this block does not change."""
        if self._cost is None:
            return self.basis_cache.costs(parameters, choice)
        z = self.basis_cache.values(parameters, choice, slice(-1))
        both = np.hstack([np.broadcast_to(x, (len(z), x.shape[-1])), z])
        return self._cost(both, np.zeros(0), data)[:, 0]

    def solve(
        self, instance: Instance, first_stage: np.ndarray, guess: np.ndarray | None
    ) -> BlockResponse:
        parameters, choice, is_open, is_local = self.choose(first_stage, instance.data)
        basis_cache, (run, structure, block) = self.basis_cache, self._context
        used = np.flatnonzero(np.bincount(choice))
        numbers = np.zeros(len(basis_cache), np.int32)
        numbers[used] = np.arange(len(used))
        values = Factor(
            self.per_scenario, parameters, basis_cache.maps[used, :, :-1], numbers[choice]
        )
        grades = basis_cache.grades[choice]
        if is_open is not None and is_open.any():
            part = instance.with_program(structure.program.within(block.per_scenario))
            breaker = TieBreaker(run, part, first_stage, values.values(slice(None)))
            breaker.improve(np.flatnonzero(is_open))
            values = Factor(self.per_scenario, breaker.per_scenario)
            grades = np.where(is_open, breaker.grades, grades)
        is_local = is_local or not basis_cache.only_local.isdisjoint(used.tolist())
        notes = note(Code.NONCONVEX_TIE_BREAK, when=is_local)
        conflicting = np.flatnonzero(
            np.isin(choice, list(basis_cache.conflicts)) & (grades == Grade.INFEASIBLE)
        )
        fault = self._fault(int(conflicting[0]), parameters, choice) if len(conflicting) else None
        if fault is None and len(
            unbounded := np.flatnonzero(basis_cache.grades[choice] == Grade.UNBOUNDED)
        ):
            ray = basis_cache.rays[int(choice[unbounded[0]])]
            name = block.part.variables.names[block.part.first_stage + int(ray[:-1].argmin())]
            why = f"it keeps improving as {name!r} runs away, so a bound may be missing"
            fault = Fault(int(unbounded[0]), "The objective has no limit", why)
        return BlockResponse(
            values, grades, notes, fault, frozenset(basis_cache.grades[used].tolist())
        )

    def _basis_cache(self, block: Block, tolerance: float) -> BasisCache:
        return BasisCache(self.form, tolerance, block.weights, has_ties=block.kind != Kind.UNIQUE)

    def _locate(
        self, parameters: np.ndarray, x: np.ndarray, data: np.ndarray, hints: np.ndarray | None
    ) -> np.ndarray:
        return self.basis_cache.locate(parameters, hints)

    def _fault(self, scenario: int, parameters: np.ndarray, choice: np.ndarray) -> Fault:
        conflict = self.basis_cache.conflicts[int(choice[scenario])]
        return conflict_fault(self._context[2], scenario, conflict, parameters[scenario])


def polyhedral_refusal(block: Block) -> str | None:
    if block.form is None:
        return "it is not affine"
    if block.has_integers:
        return "it has integer variables"
    if block.has_second_stage and not (block.form.is_quadratic or block.form.is_concave):
        return "the cost of its second stage is not quadratic"
    return None


def _cost_of(part: Program) -> Tabulator:
    variables = pick(part.variables.values, slice(None))
    return Tabulator(variables, column([]), part.data, part.objective, is_often_used=True)
