"""The derived conditions hold at a follower's optimum, with its duals, and only there."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr import RangedExpression, identify_variables
from pyomo.mpec import Complementarity, complements
from scipy.optimize import minimize

from pysmpec.core.errors import DataError, ModelError
from pysmpec.modelling.followers import Follower, derive, has_followers, statements
from pysmpec.modelling.followers.calculus import evaluate, gradient

SENSES = pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])


def residual(model):
    """The largest violation of an active constraint or pair."""
    gaps = [-min(c.slack(), 0) for c in model.component_data_objects(pyo.Constraint, active=True)]
    for pair in model.component_data_objects(Complementarity, active=True):
        first, second = pair._args
        if isinstance(first, RangedExpression):
            low, body, high = map(pyo.value, first.args)
            gaps.append(abs(body - np.clip(body - pyo.value(second), low, high)))
        else:
            gaps.append(abs(min(pyo.value(s.arg(1) - s.arg(0)) for s in pair._args)))
    return max(gaps)


def is_square(model, leader=()):
    rows = [[c.expr] for c in model.component_data_objects(pyo.Constraint, active=True)]
    rows += [pair._args for pair in model.component_data_objects(Complementarity, active=True)]
    used = {v.name for row in rows for e in row for v in identify_variables(e, include_fixed=False)}
    return len(used - set(leader)) == len(rows)


def target(sense=pyo.minimize, **options):
    """A follower that wants x = 3, at a cost of (x - 3)**2."""
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=1, mutable=True)
    m.lead = pyo.Var(initialize=1)
    m.f = Follower()
    m.f.x = pyo.Var(**options)
    m.f.goal = pyo.Objective(expr=int(sense) * (m.f.x - 3) ** 2, sense=sense)
    return m


@SENSES
@pytest.mark.parametrize(
    ("relation", "x", "dual", "follows_sense"),
    [
        # The least cost is (b - 3)**2 at a binding limit b, so its slope is -4 at 1, and 4 at 5.
        (lambda m: m.f.x <= m.p, 1, 4, False),
        (lambda m: m.lead >= m.f.x, 1, 4, False),
        (lambda m: m.f.x >= 5, 5, 4, False),
        (lambda m: m.f.x <= 5, 3, 0, False),
        (lambda m: (5, m.f.x, math.inf), 5, 4, False),
        (lambda m: m.f.x == 1, 1, -4, True),
        (lambda m: m.f.x == m.p, 1, -4, True),
        (lambda m: m.p == m.f.x, 1, -4, True),
        (lambda m: m.f.x == m.lead, 1, -4, True),
        (lambda m: m.f.x == 2 * m.lead + 3, 5, 4, True),
        (lambda m: m.lead == m.f.x, 1, 4, True),
        (lambda m: (0, m.f.x, m.p), 1, -4, True),
        (lambda m: (5, m.f.x, 9), 5, 4, True),
        (lambda m: (0, m.f.x, 9), 3, 0, True),
        (lambda m: (1, m.f.x, 1), 1, -4, True),
    ],
)
def test_signs_of_duals(relation, x, dual, follows_sense, sense):
    m = target(sense)
    m.f.c = pyo.Constraint(expr=relation(m))
    derive(m)
    m.f.x.value = x
    m.f.dual(m.f.c).value = dual * (int(sense) if follows_sense else 1)
    assert residual(m) == 0
    assert is_square(m, ["lead"])
    assert m.f.c.active == m.f.c.equality and not m.f.goal.active
    m.f.dual(m.f.c).value += 1
    assert residual(m) > 0.5


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 10**6), st.integers(3, 6), st.sampled_from([1, -1]))
def test_random_convex_quadratic_programs(seed, n, sense):
    rng = np.random.default_rng(seed)
    root, c, rows = rng.normal(size=(n, n)), 3 * rng.normal(size=n), rng.normal(size=(4, n))
    hessian = root @ root.T + np.eye(n)
    bounds = [[(None, None), (-1, None), (None, 1), (-1, 1)][k] for k in rng.integers(4, size=n)]

    def direct(shift):  # Moves the equality, loosens each inequality, and moves the range.
        def slacks(x):
            a = rows @ x
            return [
                0.3 + shift[1] - a[1],
                a[2] + 0.3 + shift[2],
                *(0.2 + [-1, 1] * (a[3:] - shift[3])),
            ]

        return minimize(
            lambda x: (x @ hessian @ x / 2 + c @ x, hessian @ x + c),
            np.zeros(n),
            jac=True,
            bounds=bounds,
            method="SLSQP",
            constraints=[
                {"type": "eq", "fun": lambda x: rows[0] @ x - shift[0]},
                {"type": "ineq", "fun": slacks},
            ],
            options={"ftol": 1e-13},
        )

    m = pyo.ConcreteModel()
    m.f = f = Follower()
    f.x = pyo.Var(range(n), bounds=lambda _, i: bounds[i])
    x = np.array(list(f.x.values()), dtype=object)
    f.goal = pyo.Objective(expr=sense * (x @ hessian @ x / 2 + c @ x), sense=sense)
    a = rows @ x
    f.c = pyo.Constraint(range(4))
    for i, relation in enumerate([a[0] == 0, a[1] <= 0.3, a[2] >= -0.3, (-0.2, a[3], 0.2)]):
        f.c[i] = relation
    derive(m)

    f.x.set_values(dict(enumerate(direct(np.zeros(4)).x.tolist())), skip_validation=True)
    for i, (step, sign) in enumerate(zip(1e-5 * np.eye(4), [sense, -1, -1, sense], strict=True)):
        f.dual(f.c)[i].value = sign * (direct(step).fun - direct(-step).fun) / 2e-5
    assert residual(m) < 1e-3
    assert is_square(m)
    f.x[0].set_value(f.x[0].value + 0.1, skip_validation=True)
    assert residual(m) > 1e-3


@pytest.mark.parametrize(
    ("options", "first", "x"),
    [
        ({"within": pyo.NonNegativeReals}, "0  <=  f.x", 3),
        ({"within": pyo.NonPositiveReals}, "f.x  <=  0", 0),
        ({"within": pyo.NonNegativeReals, "bounds": (4, math.inf)}, "4  <=  f.x", 4),
        ({"within": pyo.UnitInterval}, "0  <=  f.x  <=  1", 1),
    ],
)
def test_bounds_become_pairs_without_multipliers(options, first, x):
    m = target(initialize=x, **options)
    derive(m)
    assert str(m.f.stationarity["x"]._args[0]) == first
    assert residual(m) == 0 and not len(m.f.duals)


def test_params_stay_symbolic():
    m = target(within=pyo.NonNegativeReals)
    m.f.x.setub(m.p)
    m.f.goal.expr = (m.f.x - m.p**2) ** 2
    derive(m)
    for m.p.value, m.f.x.value in [(0.5, 0.25), (2, 2)]:
        assert residual(m) == 0


def test_an_infinite_param_is_no_bound_unless_it_is_uncertain():
    m = target()
    m.p = math.inf
    m.f.x.setub(m.p)
    certain, uncertain = m.clone(), m.clone()
    derive(certain)
    derive(uncertain, ranges={"p": (1, 2)})
    assert "x" in certain.f.free_stationarity and "x" in uncertain.f.stationarity


def test_a_constant_slope_still_gives_a_pair():
    m = target(bounds=(2, None), initialize=2)
    m.f.goal.expr = 5 * m.f.x
    derive(m)
    assert residual(m) == 0


def test_parts_that_pyomo_cannot_differentiate():
    m = target(initialize=0.5)
    m.weight = pyo.Expression(expr=abs(m.lead) + pyo.Expr_if(m.p >= 0, 1, 2))
    m.f.goal.expr = m.weight * m.f.x + m.f.x * m.weight + pyo.cosh(m.f.x) + pyo.ceil(m.p) * m.f.x**2
    before = str(m.weight.expr)
    derive(m)
    assert pyo.value(m.f.free_stationarity["x"].body) == pytest.approx(5 + math.sinh(0.5))
    assert str(m.weight.expr) == before


def test_fixed_variables_are_parameters():
    m = target()
    m.f.on = pyo.Var(within=pyo.Binary)
    m.f.on.fix(1)
    m.f.unused = pyo.Var()
    m.f.cap = pyo.Constraint(expr=m.f.x <= m.f.on)
    m.f.allowed = pyo.Constraint(expr=m.f.on <= m.p)
    m.f.vacuous = pyo.Constraint(rule=lambda f: pyo.Constraint.Feasible)
    derive(m)
    assert [v.name for v in statements(m)[0].variables] == ["f.x"]
    assert m.f.allowed.active and m.f.dual(m.f.allowed).fixed and not m.f.vacuous.active


def cournot(model):
    """Two firms within a Block, each with a sub-Block, and a hand-written market."""
    model.price = pyo.Var()
    model.region = pyo.Block()

    def firm(f, i):
        f.plant = pyo.Block()
        f.plant.q = pyo.Var(within=pyo.NonNegativeReals)
        f.plant.cap = pyo.Constraint([("a b", 1)], rule=lambda b, *_: b.q <= 2 * i)
        f.profit = pyo.Objective(expr=(model.price - f.plant.q) * f.plant.q, sense=pyo.maximize)

    model.region.firm = Follower([1, 2], rule=firm)
    supply = sum(f.plant.q for f in model.region.firm.values())
    model.clear_market = Complementarity(
        expr=complements(model.price >= 0, supply >= 11 - model.price)
    )
    return model


@pytest.mark.parametrize("copy", [lambda m: m, lambda m: m.clone()])
def test_a_game_with_a_hand_written_market(copy):
    m = cournot(pyo.ConcreteModel())
    derived = copy(pyo.TransformationFactory("pysmpec.kkt").create_using(m))
    derive(derived)  # Harmless.
    assert has_followers(m) and not has_followers(derived) and is_square(derived)

    # Each firm wants price / 2, and the first is capped at 2: 2 + price / 2 = 11 - price.
    derived.price.value = 6
    for i, q, rent in [(1, 2, 2), (2, 3, 0)]:
        ours, theirs = derived.region.firm[i], m.region.firm[i]
        dual = ours.dual(ours.plant.cap)["a b", 1]
        ours.plant.q.value, dual.value = q, rent
        assert m.find_component(dual.name) is theirs.dual(theirs.plant.cap["a b", 1])
    assert residual(derived) == 0

    first = statements(derived)[0]
    assert (first.name, pyo.value(first.objective), first.mapping) == ("region.firm[1]", -8, None)
    members = [*first.variables, *first.constraints, *first.conditions]
    assert len(members) == 4 and all(each.model() is derived for each in members)


def test_abstract_models_and_pickles():
    def rule(f):
        f.x = pyo.Var(initialize=1)
        f.c = pyo.Constraint(expr=f.x >= 1)
        f.cost = pyo.Objective(expr=f.x)

    m = pyo.AbstractModel()
    m.f = Follower(rule=rule)
    m.rent = pyo.Objective(rule=lambda m: m.f.dual(m.f.c))
    instance = m.create_instance()
    derive(instance)
    assert list(instance.f.duals) == ["c"]

    m = target(initialize=3)
    derive(m)
    assert residual(pickle.loads(pickle.dumps(m))) == 0


def test_a_variational_inequality():
    m = pyo.ConcreteModel()
    m.f = f = Follower()
    f.flow = pyo.Var([1, 2], within=pyo.NonNegativeReals)
    f.trips = pyo.Constraint(expr=f.flow[1] + f.flow[2] == 10)
    f.time = pyo.Expression([1, 2], initialize={1: 2 * f.flow[1] + f.flow[2], 2: 14})
    f.set_mapping(f.flow, f.time)
    m = m.clone()
    derive(m)
    m.f.flow.set_values({1: 4, 2: 6})
    m.f.dual(m.f.trips).value = 14
    assert residual(m) == 0 and is_square(m)
    (statement,) = statements(m)
    assert statement.objective is None and list(map(pyo.value, statement.mapping)) == [14, 14]


def add(block, **components):
    for name, component in components.items():
        block.add_component(name, component)


def use_deactivated_dual(m):
    m.f.c = pyo.Constraint(expr=m.f.x <= 1)
    m.rent = pyo.Objective(expr=m.f.dual(m.f.c))
    m.f.c.deactivate()


def map_only_one(m):
    m.f.goal.deactivate()
    m.f.y = pyo.Var()
    m.f.set_mapping(m.f.x, m.f.y)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m.f.goal.deactivate(), "'f' has no active Objective"),
        (lambda m: add(m.f, other=pyo.Objective(expr=m.f.x)), "several.*'f.other'"),
        (lambda m: m.f.set_mapping(m.f.x, 1), "both a mapping and"),
        (lambda m: m.f.set_mapping(m.f.x, "cost"), "must be a number"),
        (lambda m: m.f.set_mapping(m.lead, 1), "'lead' is not"),
        (map_only_one, "no mapping for 'f.y'"),
        (lambda m: add(m.f, inner=Follower()), "'f.inner' is inside follower 'f'"),
        (lambda m: add(m, g=Follower()), "'g' has no variables"),
        (lambda m: add(m.f, c=pyo.Constraint(expr=(0, m.f.x, m.lead))), "two inequalities"),
        (lambda m: setattr(m.f.x, "domain", pyo.Integers), "integer.*'f.x'"),
        (lambda m: m.f.goal.set_value(abs(m.f.x)), r"abs\(f.x\)"),
        (lambda m: m.f.goal.set_value(2 * m.f.x), "without limit by lowering 'f.x'"),
        (lambda m: add(m.f, c=Complementarity(expr=(m.f.x >= 0, m.f.x >= 1))), "Complementarity"),
        (lambda m: add(m.f, slackness=pyo.Var()), "Rename 'f.slackness'"),
        (lambda m: add(m, c=pyo.Constraint(expr=m.f.x <= 1)) or m.f.dual(m.c), "'c' is not"),
        (lambda m: m.f.dual(m.f.goal), "takes a Constraint or a Var"),
        (use_deactivated_dual, "'rent' uses the dual of 'f.c'"),
        (statements, "not derived yet"),
    ],
)
def test_refusals(spoil, message):
    m = target()
    with pytest.raises(ModelError, match=message):
        spoil(m)
        derive(m)
    assert has_followers(m)


def test_what_is_deactivated_and_unused_is_left_alone():
    m = target()
    use_deactivated_dual(m)
    m.rent.deactivate()
    m.g = Follower()
    m.g.deactivate()
    derive(m)
    assert [each.constraints for each in statements(m)] == [()]


def test_ranges_must_name_params():
    with pytest.raises(DataError, match="Did you mean 'p'"):
        derive(target(), ranges={"P": (0, 1)})


@pytest.mark.parametrize(
    "name",
    [
        *("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    ],
)
def test_each_derivative_matches_a_finite_difference(name):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(initialize=0.7), pyo.Var(initialize=0.4)
    first_stage = getattr(pyo, name)(m.a * m.b + int(name == "acosh"))
    total = first_stage**2 / m.b - m.a**m.b + first_stage * abs(m.b - 9) - (-first_stage)
    slope = pyo.value(gradient(total, {id(m.a)})[id(m.a)])
    below, above = (evaluate(total, {id(m.a): 0.7 + step}) for step in (-1e-6, 1e-6))
    assert slope == pytest.approx((above - below) / 2e-6, rel=1e-6)
