"""Solves many lanes on several threads, and keeps each scenario's last basis."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pysmpec.backends.highs.warm import StoredBasis
from pysmpec.core.clock import Clock, check_grace, heeding
from pysmpec.core.factored import Factor
from pysmpec.core.notes import Code, note
from pysmpec.core.options import Options
from pysmpec.core.settings import SETTINGS
from pysmpec.core.threads import in_turns
from pysmpec.equilibria.faults import conflict_fault
from pysmpec.equilibria.simplex.face import Face, LaneSolution
from pysmpec.equilibria.simplex.lanes import OwnRegions
from pysmpec.equilibria.simplex.linear import OptimalFace
from pysmpec.equilibria.simplex.monotone import EquilibriumFace
from pysmpec.equilibria.solver import BlockResponse, Feature
from pysmpec.program.blocks import Block, Kind, Structure
from pysmpec.program.gap import unit_weights
from pysmpec.program.instance import Instance
from pysmpec.program.polyhedron import Polyhedron
from pysmpec.program.run import Run

_ENTRIES_AT_ONCE, _KEPT_ENTRIES = 2**21, 2**24  # Of the lanes' values, and of the warm starts.
_SCENARIOS_PER_BASIS = 16  # From which sharing pays, if each parameter doubles the bases.
#: Below this share of the entries that may be shared, it pays that a basis serves many decisions.
_SMALL = 0.2
_FEWEST_TRIED, _MOST_TRIED, _REPEATS = 32, 512, 0.1  # Bases recur if that share of them repeat.
_REFACTORISATION = 20  # The pivots that take as long.
_MOST_WORKERS, _WORKER_ENTRIES = 32, 2**17
_SCENARIOS_PER_WORKER = 64


class _Last(NamedTuple):
    """How a scenario was last solved."""

    home: int  #: The number of the worker, or -1 if the scenario is still to get one.
    start: StoredBasis
    values: np.ndarray | None


class _Worker:
    """One copy of HiGHS. Its share of the lanes, and so the answer, is the same on any threads."""

    def __init__(self, face: Face, number: int) -> None:
        self.face, self._number = face, number
        self.last: _Last | None = None
        self._pivots = 0.0  # About how many lead from one scenario's basis to the next one's.

    def solve(
        self, parameters: np.ndarray, own: _Last | None, is_final: bool
    ) -> tuple[LaneSolution, _Last]:
        """Start from the scenario's ``own`` last basis, unless the one at hand is as good."""
        simplex, last, before = self.face.simplex, self.last, self.face.simplex.pivots
        if (
            own is not None
            and own is not last
            and (last is None or self._pivots > _REFACTORISATION)
        ):
            simplex.start_from((last := own).start)
        answer = self.face.solve(parameters, last and last.values, is_final)
        if last is not None and last is not own:
            self._pivots += (simplex.pivots - before - self._pivots) / 4
        values = answer.values if answer.basic is not None else None
        self.last = _Last(self._number, self.face.simplex.warm_start(), values)
        return answer, self.last


class OwnBases:
    name, engine, is_monotone = "warm-started simplex", "implicit", True

    def __init__(self, run: Run, structure: Structure, block: Block) -> None:
        assert block.form is not None
        form = self.form = block.form
        tolerance = run.options.tolerance
        self._program: Polyhedron
        self._face: Callable[[Callable[[], None]], Face]
        if (stated := block.linear_program) is not None:
            self._program, self._face = stated, partial(OptimalFace, form, stated, tolerance)
        else:
            self._program = Polyhedron(form, *map(np.arange, form.matrix.shape))
            weights = unit_weights(form) if block.weights is None else block.weights
            self._face = partial(EquilibriumFace, form, self._program, tolerance, weights=weights)
        self.per_scenario, self._block = block.per_scenario, block
        self.most_lanes = max(_ENTRIES_AT_ONCE // self._program.size, 1)
        self.lane_effort = 5e-4 + 3e-7 * self._program.size
        self._begin(run.clock, run.options.workers)
        self._first_bases = structure.first_bases

    def _begin(self, clock: Clock, threads: int) -> None:
        self._clock, self._threads = clock, threads
        self._workers, self._last = list[_Worker](), dict[bytes, _Last]()

    def __getstate__(self) -> dict[str, Any]:
        """A Dask worker finds and keeps bases of its own."""
        return {
            k: v
            for k, v in vars(self).items()
            if k not in ("_block", "_clock", "_workers", "_last", "_first_bases")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _first_bases={})
        self._begin(Clock(), 1)

    @staticmethod
    def provides(block: Block) -> Feature:
        features = Feature.EXACT | Feature.COMPLETE | Feature.OPTIMAL | Feature.REGIONS
        return features if block.linear_program is None else features | Feature.JOINT

    @staticmethod
    def refusal(structure: Structure, block: Block) -> str | None:
        form = block.form
        if form is None or block.has_integers or not form.is_quadratic:
            return "it is not affine, or the leader's cost is not quadratic"
        is_recourse = block.kind == Kind.CHOICE and not form.hessian.nnz
        if not (is_recourse or (block.is_monotone and block.pairs)) or block.is_too_varied:
            return "it is not monotone, or it is strictly convex"
        instance, entries = structure.instance, form.size * form.parameter_count
        if entries <= _SMALL * SETTINGS.shared_basis_entries:
            return "it is small enough to share bases"
        count = SETTINGS.sample_scenarios if instance.is_sample else len(instance)
        has_few_parameters = np.log2(count / _SCENARIOS_PER_BASIS) >= form.parameter_count
        may_share = has_few_parameters or entries <= SETTINGS.shared_basis_entries
        return "its bases recur" if may_share and _do_bases_recur(structure, block) else None

    def regions(
        self,
        x: np.ndarray,
        data: np.ndarray,
        hints: np.ndarray | None = None,
        is_final: bool = False,
    ) -> OwnRegions:
        parameters = self.form.parameters(x, data)
        answers = self._answers(parameters, data, is_final)
        return OwnRegions(self.form, self._program, x, data, parameters, answers, self._clock)

    def solve(
        self, instance: Instance, first_stage: np.ndarray, guess: np.ndarray | None
    ) -> BlockResponse:
        values, grades = np.empty((len(instance), self.form.size)), np.empty(len(instance), np.int8)
        fault, is_local = None, False
        for begin in range(0, len(instance), self.most_lanes):
            lanes = self.regions(
                first_stage, instance.data[begin : begin + self.most_lanes], is_final=True
            )
            for k, answer in enumerate(lanes.answers):
                values[begin + k], grades[begin + k] = answer.values[:-1], answer.grade
                is_local |= answer.is_local
                if fault is None and answer.conflict is not None:
                    fault = conflict_fault(
                        self._block, begin + k, answer.conflict, lanes.parameters[k]
                    )
        notes = note(Code.NONCONVEX_TIE_BREAK, when=is_local)
        return BlockResponse(
            Factor(self.per_scenario, values), grades, notes, fault, frozenset(grades.tolist())
        )

    def _answers(
        self, parameters: np.ndarray, data: np.ndarray, is_final: bool
    ) -> list[LaneSolution]:
        size, keys = self._program.size, [each.tobytes() for each in data]
        # Scenarios that are alike follow each other, so that each starts from a near basis.
        order = np.argsort(parameters[:, ~self.form.moves].sum(axis=1), kind="stable")
        answers, before = dict[int, LaneSolution](), self._work()

        def work(share: tuple[int, np.ndarray]) -> dict[bytes, _Last]:
            worker, own = self._workers[share[0]], dict[bytes, _Last]()
            for k in self._clock.checked(share[1].tolist()):
                last = own.get(keys[k]) or self._last.get(keys[k])
                last = last or (None if worker.last else next(iter(self._last.values()), None))
                answers[k], own[keys[k]] = worker.solve(parameters[k], last, is_final)
            return own

        homes = self._homes([keys[k] for k in order])
        if (
            is_first := not self._last
        ):  # One cold start serves all the workers, and later solvers too.
            simplex, block = self._workers[homes[0]].face.simplex, self.per_scenario.tobytes()
            if block in self._first_bases:
                simplex.start_from(self._first_bases[block])
            self._last = work((homes[0], order[:1]))
            self._first_bases[block] = simplex.warm_start()
        shares = [(home, order[homes == home]) for home in np.unique(homes)]
        for own in in_turns(work, shares, self._threads):
            self._last |= own
        if is_first:
            self._last = {key: last._replace(home=-1) for key, last in self._last.items()}
        for key in list(self._last)[max(_KEPT_ENTRIES // size, 1) :]:
            del self._last[key]
        runs, pivots = self._work() - before
        self._clock.spend(
            len(keys) * (3e-4 + 2e-7 * size)
            + runs * (4e-4 + 3e-7 * size)
            + pivots * (5e-6 + 2e-9 * size)
        )
        return [answers[k] for k in range(len(keys))]

    def _homes(self, keys: list[bytes]) -> np.ndarray:
        """The worker for each lane. A scenario keeps its own, and new ones are dealt in runs."""
        known = self._last
        new = [key for key in dict.fromkeys(keys) if key not in known or known[key].home < 0]
        most = _WORKER_ENTRIES // self._program.size
        if not known:  # The first call is often the only one, and a worker takes long to make.
            most = min(most, len(new) // _SCENARIOS_PER_WORKER)
        count = len(known) + sum(key not in known for key in new)
        count = min(count, int(np.clip(most, 4, _MOST_WORKERS)))
        while len(self._workers) < count:
            self._workers.append(_Worker(self._face(self._clock.check), len(self._workers)))
        homes = {key: count - 1 - k * min(count, len(new)) // len(new) for k, key in enumerate(new)}
        return np.array([homes[key] if key in homes else self._last[key].home for key in keys])

    def _work(self) -> np.ndarray:
        counts = ((each.face.simplex.runs, each.face.simplex.pivots) for each in self._workers)
        return np.sum([(0, 0), *counts], axis=0)


def _do_bases_recur(structure: Structure, block: Block) -> bool:
    """Among some scenarios, at the start. As with birthdays, the root of their number will do.

    Few scenarios have few bases anyway, and all chunks of lazy ones must take the same solver.
    """
    instance, program = structure.instance, structure.program
    if instance.is_sample or len(instance) < _FEWEST_TRIED:
        return True
    count = int(np.clip(2 * len(instance) ** 0.5, _FEWEST_TRIED, _MOST_TRIED))
    solver = OwnBases(Run(Options(threads=1), Clock()), structure, block)
    worker, bases = _Worker(solver._face(check_grace), 0), set[bytes]()
    data = instance.data[np.random.default_rng(0).choice(len(instance), count, replace=False)]
    x = program.inside(program.start, 0.5)[: program.first_stage]
    for tried, parameters in enumerate(heeding(solver.form.parameters(x, data), 1), 1):
        is_active = worker.solve(parameters, None, False)[0].is_active
        bases.add(b"" if is_active is None else is_active.tobytes())
        if tried - len(bases) > _REPEATS * count:
            return True
    return False
