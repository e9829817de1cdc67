"""Shows that an integer follower's answer stays its best along a ray.

Leave out the rows that gain slack on the ray, as Gomory's corner relaxation does. Each whole step
then only translates what is left, so an answer that is optimal there moves along and stays optimal.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from pysmpec.backends import highs
from pysmpec.backends.algebra import Evaluator, column, is_affine, jacobian
from pysmpec.backends.limits import Limits
from pysmpec.backends.linear import Linear
from pysmpec.core import clock
from pysmpec.core.status import Status
from pysmpec.program.instance import Instance
from pysmpec.program.integer_followers import IntegerFollower, alone
from pysmpec.program.vector import Vector

_ROUNDING = 1e-9
_LIMITS = Limits(1000, 0, 0, tolerance=1e-9)


class Corner:
    """Of one follower. ``values``, like a ray, has all the variables in a row for each scenario."""

    def __init__(self, instance: Instance, follower: IntegerFollower, values: np.ndarray) -> None:
        program, own = instance.program, alone(instance.program, follower)
        self._data, self._values = instance.data, values
        self._columns = program.first_stage + follower.columns
        self._rows = Vector.joined([own.rows, own.bound_rows])
        self._is_equality = np.arange(len(self._rows)) < len(own.equalities)
        self._is_integer = own.integrality > 0
        self._steps = np.where(self._is_integer, own.integrality, 1)
        symbols, costs = program.variables.values, ca.gradient(follower.cost, follower.symbols)
        #: Nothing here holds otherwise.
        self.is_affine = is_affine(column([self._rows.values, costs]), symbols)
        self._slacks = Evaluator([symbols, program.data], column([self._rows.values]))
        self._slopes = jacobian(self._rows.values, symbols, program.data)
        self._costs = Evaluator([symbols, program.data], column([costs]))

    def with_basis_held(self, instance: Instance) -> Instance:
        """With the rows that have a dual in its linear relaxation as equalities, so that the
        follower makes the best of a ray. Only the recession cone of that instance has a meaning."""
        duals = [highs.minimise(*self._in_steps(k)).duals for k in range(len(instance))]
        program, switches = instance.program, ca.SX.sym("binds", len(self._rows))
        held = Vector.numbered(switches * self._rows.values, "basis")
        program = replace(
            program,
            equalities=Vector.joined([program.equalities, held]),
            data=column([program.data, switches]),
        )
        return replace(instance, program=program, data=np.c_[instance.data, np.abs(duals) > 1e-9])

    def stays_optimal(self, ray: np.ndarray) -> bool:
        """Where the costs move too, it must be optimal for their change as well."""
        for k, (z, data, way) in enumerate(zip(self._values, self._data, ray, strict=True)):
            cost, matrix, (lower, upper), bounds = self._in_steps(k)
            slopes = self._slopes(z, data)
            gains_slack = slopes @ way > _ROUNDING * (abs(slopes) @ abs(way))
            rows = np.where(gains_slack, -np.inf, lower), upper
            change = (self._costs(way, data) - self._costs(0 * way, data)) * self._steps
            for own in (each / abs(each).max() for each in (cost, change) if each.any()):
                program = Linear(own, matrix, rows, bounds)
                found = highs.minimise_mixed(program, self._is_integer, clock.current(), _LIMITS)
                if found.status != Status.CONVERGED or found.bound < -_ROUNDING:
                    return False
        return True

    def _in_steps(self, scenario: int) -> Linear:
        """The follower's problem, with the origin at its answer and with its bounds as rows."""
        z, data = self._values[scenario], self._data[scenario]
        matrix = self._slopes(z, data)[:, self._columns].multiply(self._steps).tocsr()
        sizes = abs(matrix).max(axis=1).toarray().ravel()
        sizes[sizes == 0] = 1
        slacks = np.where(self._is_equality, 0, self._slacks(z, data).clip(0)) / sizes
        cost, free = self._costs(z, data) * self._steps, np.full(len(self._steps), np.inf)
        return Linear(
            cost / (abs(cost).max() or 1),
            matrix.multiply(1 / sizes[:, None]).tocsr(),
            (-slacks, np.where(self._is_equality, 0, np.inf)),
            (-free, free),
        )
