"""The search for a second stage that affine followers see, such as offers made in each scenario.

Each scenario's cost is the least over its branches, and so has many local minima in the decision.
As in column generation, exact responses supply branches, and a restricted master chooses among
them and the decisions together. It proves nothing, since a branch may be missing.
"""

from functools import cached_property
from itertools import count

import numpy as np

from pysmpec.backends.limits import Limits
from pysmpec.backends.linear import Range
from pysmpec.backends.mip import Mixed
from pysmpec.core.notes import Code, merged, note
from pysmpec.core.status import Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.solver import Feature
from pysmpec.program.blocks import Structure
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.program.extensive.pool import BranchPool, RestrictedMaster
from pysmpec.program.instance import Instance, Point
from pysmpec.program.residuals import ResidualCheck
from pysmpec.program.run import Evaluation, record_of
from pysmpec.program.second_stage import as_first_stage
from pysmpec.search import multistart
from pysmpec.search.integer_recourse import IntegerRecourse
from pysmpec.search.protocol import Start
from pysmpec.search.ranking import best, gains

_SAMPLES = 48, 200  # For the whole box, and for a part of it.
_NEAR = 0.1  # That part, as a share of each range on either side.
_SHAKES = 40  # Around each point, for each start.
_BUDGET, _FEWEST = 2.0, 20  # For each scenario of a sample, and for at least so many.
_LIMITS = Limits(nodes=500, relative_gap=1e-6)


class BranchGeneration(IntegerRecourse):
    name, method = "implicit", "a mixed program over the branches that the responses have taken"
    needs = Feature.OPTIMAL

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        program = structure.program
        if not any(block.reacts_to_second_stage for block in structure.blocks):
            return "no followers react to a second stage"
        if program.holds or program.tie_break is not None:
            return "it has held constraints, or a pessimist"
        if Formulation(program, structure.instance.data[0]).unknown_function:
            return "SCIP lacks one of its functions"
        return None

    def search(self, start: Start, others: int) -> None:
        whole, run, incumbent = self._instance, self._run, self._incumbent
        if not len(x := self._first_decision(start)):
            return self.solve(start._replace(is_near=True))
        self._pool = BranchPool(self._oracle.structure, self._form)
        self._random, self._shakes = np.random.default_rng(run.options.seed), _SHAKES * (others + 1)
        lower, upper = (end[: len(x)] for end in whole.program.box)
        for size in _SAMPLES:
            sample = whole if len(whole) < 2 * size else whole.sample(size, run.options.seed)
            with run.budget(_BUDGET * max(len(sample), _FEWEST)) as budget:
                self._generate(sample, (lower, upper), x)
            self._note(is_cut=budget.is_spent)
            if own := [e for e in incumbent.found if len(e.point.per_scenario) == len(sample)]:
                x = best(own).point.first_stage
            if sample is whole:
                break
            reach = _NEAR * self._widths(x)
            lower, upper = np.maximum(lower, x - reach), np.minimum(upper, x + reach)
        self.solve(Start(whole.at(x), is_near=True))

    def _generate(self, sample: Instance, box: Range, x: np.ndarray) -> None:
        """Until the response to the best decision in the box has no branch that gains."""
        master = RestrictedMaster(self._pool, sample, box, self._run.clock)
        for done in count():
            if sample is self._instance:
                found = self._evaluate(x)
            else:
                found = self._incumbent.offer(self._oracle.evaluate(x, None, sample).unfinished())
            self._pool.add(found.point, sample.data)
            if not done:
                self._pool_neighbours(found.point, sample)
            better = self._improved(
                master, found.measure.objective if found.is_feasible else np.inf
            )
            if better is None:
                return
            x = better

    def _improved(self, master: RestrictedMaster, cost: float) -> np.ndarray | None:
        """The master's decision if it costs less, once the branches around it gain no more."""
        sample, x = master.instance, None
        while master.is_stale and (mixed := master.mixed()) is not None:
            columns = self._minimum(mixed)
            new = float(mixed.cost @ columns)
            if not (gains(new, 0, cost) or new < cost == np.inf):
                break
            point = master.point(columns)
            x, cost = point.first_stage, new
            measure = self._checker.measure(sample, point)
            if measure.is_feasible(self._run.options.tolerance):  # So that a stop loses nothing.
                found = Evaluation(point, measure, Status.CONVERGED, True, self.name, "pieces")
                self._incumbent.offer(found.unfinished())
                self._run.announce(record_of(found, sample, 1, 0.0))
            self._pool_neighbours(point, sample)
        self._run.clock.check()
        return x

    def _minimum(self, mixed: Mixed) -> np.ndarray:
        """Offers can mostly bring about any sales, so the open pairs are left out at first."""
        clock, relaxed = self._run.clock, mixed._replace(pairs=mixed.pairs[:0])
        clock.spend(0.2 + 1e-4 * mixed.matrix.nnz)
        status, x, _ = relaxed.minimise(clock, _LIMITS)
        bound, start = mixed.cost @ x, None
        if np.isfinite(x).all():
            x = relaxed.on_branch(x)._replace(pairs=mixed.pairs).minimise(clock, _LIMITS).x
            start = x if np.isfinite(x).all() else None
        if status == Status.UNBOUNDED or not mixed.cost @ x <= bound + 1e-6 * max(1, abs(bound)):
            status, x, _ = mixed.minimise(clock, _LIMITS, start)
        self._note(is_cut=status == Status.ITERATION_LIMIT)
        return mixed.on_vertex(x)[1] if np.isfinite(x).all() else x

    def _note(self, is_cut: bool) -> None:
        incumbent = self._incumbent
        incumbent.notes = merged([incumbent.notes, note(Code.SEARCH_BUDGET, when=is_cut)])

    def _pool_neighbours(self, point: Point, sample: Instance) -> None:
        """Shake the decision and the second stage. The followers' answers alone are cheap."""
        followers, order = self._followers
        given, first = followers.structure.program, len(point.first_stage)
        lower, upper = (end[: given.first_stage] for end in given.box)
        for k in np.arange(max(self._shakes, len(sample))) % len(sample):
            leading = np.r_[point.first_stage, point.per_scenario[k]][order[: given.first_stage]]
            leading = np.where(np.isfinite(leading), leading, given.start[: len(leading)])
            steps = self._widths(leading) / 2 / 100 ** self._random.random(len(leading))
            leading = np.clip(leading + self._random.normal(0, steps), lower, upper)
            one = sample.subset([k]).with_program(given)
            answer = np.asarray(followers.solved(leading, None, one).per_scenario)[0]
            values = np.r_[leading, answer][np.argsort(order)]
            self._pool.add(Point(values[:first], values[None, first:]), one.data)

    def _widths(self, leading: np.ndarray) -> np.ndarray:
        """The ranges of the first so many of the leader's variables, near these values."""
        lower, upper = (end[: len(leading)] for end in self._followers[0].structure.program.box)
        return multistart.widths(lower, upper, leading)

    @cached_property
    def _checker(self) -> ResidualCheck:
        return ResidualCheck(self._instance.program)

    @cached_property
    def _followers(self) -> tuple[Oracle, np.ndarray]:
        given, order = as_first_stage(self._instance)
        return Oracle(self._run, Structure(given)), order
