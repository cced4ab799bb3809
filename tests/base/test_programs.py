"""A plain call sees today's data, and compiles only for what is new."""

import concurrent.futures
import dataclasses
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxfw as fw
from jaxfw._base import programs
from tests.compilations import compilations

slow = pytest.mark.slow
FIRST, SECOND = np.array([0.7, 0.3, 0.0]), np.array([0.0, 0.4, 0.6])
TARGET = FIRST


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def nearest(fun, args=(), lmo=None, **options):
    return fw.minimize(fun, lmo or fw.lmo.Simplex(), np.zeros(3), args, **options).check().x


def global_target():
    return TARGET


def by_global(monkeypatch):
    def change():
        monkeypatch.setitem(globals(), "TARGET", SECOND)

    return lambda x: distance(x, global_target()), (), change


def by_closure(_):
    target = jnp.asarray(FIRST)

    def change():
        nonlocal target
        target = jnp.asarray(SECOND)

    return lambda x: distance(x, target), (), change


def by_array_in_place(_):
    target = FIRST.copy()
    return lambda x: distance(x, target), (), lambda: np.copyto(target, SECOND)


def by_series_in_place(_):
    target = pd.Series(FIRST.copy())
    return distance, (target,), lambda: target.update(pd.Series(SECOND))


def by_column(_):
    table = pd.DataFrame({"target": FIRST})
    return lambda x, t: distance(x, t["target"].values), (table,), lambda: table.update(CHANGED)


def by_attribute(_):
    data = types.SimpleNamespace(target=FIRST)
    return lambda x, data: distance(x, data.target), (data,), lambda: vars(data).update(CHANGES)


def by_floats(_):
    target = FIRST.tolist()

    def change():
        target[:] = SECOND.tolist()

    return lambda x: sum((x[i] - target[i]) ** 2 for i in range(3)), (), change


def by_sparse_matrix(_):
    row = scipy.sparse.csr_array((FIRST.copy(), [0, 1, 2], [0, 3]))
    return lambda x, r: x @ x - 2 * (r @ x)[0], (row,), lambda: np.copyto(row.data, SECOND)


CHANGES = {"target": SECOND}
CHANGED = pd.DataFrame(CHANGES)


@pytest.mark.defaults
@pytest.mark.parametrize(
    "setup",
    [
        by_global,
        by_closure,
        by_array_in_place,
        by_series_in_place,
        by_column,
        by_attribute,
        pytest.param(by_floats, marks=slow),
        pytest.param(by_sparse_matrix, marks=slow),
    ],
)
def test_changed_data_take_effect_and_compile_nothing(setup, monkeypatch):
    fun, args, change = setup(monkeypatch)
    assert_allclose(nearest(fun, args, tol=1e-5), FIRST, atol=1e-4)
    change()
    with compilations() as compiled:
        x = nearest(fun, args, tol=1e-5)
    assert_allclose(x, SECOND, atol=1e-4)
    assert compiled == []


@dataclasses.dataclass
class Model:
    target: np.ndarray

    def loss(self, x):
        return distance(x, self.target)

    __call__ = loss


@pytest.mark.parametrize(
    "make",
    [
        lambda target: lambda x: distance(x, target),
        lambda target: functools.partial(distance, target=target),
        lambda target: jax.tree_util.Partial(lambda t, x: distance(x, t), target),
        lambda target: Model(target).loss,
        Model,
    ],
    ids=["lambda", "partial", "pytree", "bound method", "object"],
)
def test_a_new_function_over_new_data_compiles_nothing(make):
    nearest(make(FIRST), tol=1e-9)
    with compilations() as compiled:
        x = nearest(make(SECOND), tol=1e-9)
    assert_allclose(x, SECOND, atol=1e-8)
    assert compiled == []


@pytest.mark.defaults
def test_a_large_numpy_array_may_be_closed_over():
    rows = np.tile(FIRST, (10_000, 1))
    for target in (FIRST, SECOND):
        rows[:] = target
        assert_allclose(nearest(lambda x: jnp.mean((rows - x) ** 2), tol=1e-5), target, atol=1e-3)


@slow
def test_a_callable_pytree_is_a_function_only_where_it_is_called(monkeypatch):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Layer:
        weights: np.ndarray

        def __call__(self, layer):
            return distance(layer.weights, self.weights + global_target())

    box = fw.lmo.Box(Layer(np.zeros(3)), Layer(np.full(3, 0.5)))
    for target in (FIRST, SECOND):
        monkeypatch.setitem(globals(), "TARGET", target)
        x = fw.minimize(Layer(np.zeros(3)), box, Layer(np.zeros(3)), tol=1e-9).check().x
        assert_allclose(x.weights, target.clip(0, 0.5), atol=1e-8)


def test_sparse_matrices_and_tables_keep_their_attributes():
    apply, x = programs.jit(lambda function, *args: function(*args)), jnp.ones(13)
    matrix, table = scipy.sparse.coo_array(np.full((5, 13), 2.0)), pd.DataFrame(np.eye(13))
    assert apply(lambda x, R: x[R.col] @ R.data / len(R.row), x, matrix) == 2
    assert apply(lambda x, R, t: (R @ x).sum() + x @ t.mean().values, x, matrix, table) == 131
    assert apply(functools.partial(lambda x, t: (t @ x).sum()), x, table) == 13
    assert apply(functools.partial(lambda x, t: x * np.size(t.mean())), x, table)[0] == 13
    with pytest.raises(AttributeError, match="either as in `X @ w`"):
        apply(lambda x, R: (R @ x).sum() + R.data.mean(), x, matrix)


@pytest.mark.defaults
def test_a_jitted_function_hides_no_change_of_an_argument():
    target = FIRST.copy()
    held = jax.jit(lambda x: x @ target)
    held(np.ones(3))
    target[:] = SECOND
    assert_allclose(nearest(distance, (target,), tol=1e-5), SECOND, atol=1e-4)


@slow
def test_a_host_objective_gets_functions_as_they_are():
    fun = fw.HostObjective(lambda x, t: np.sum((x - t()) ** 2), lambda x, t: 2 * (x - t()))
    for target in (FIRST, SECOND):
        assert_allclose(nearest(fun, (target.copy,), tol=1e-9), target, atol=1e-8)


def test_a_changed_branch_gives_another_program():
    switch = types.SimpleNamespace(reversed=False)

    def fun(x):
        return distance(x[::-1] if switch.reversed else x, FIRST)

    assert_allclose(nearest(fun, tol=1e-9), FIRST, atol=1e-8)
    switch.reversed = True
    assert_allclose(nearest(fun, tol=1e-9), FIRST[::-1], atol=1e-8)


@dataclasses.dataclass
class Cube:
    side: float

    def argmin(self, direction):
        return jnp.where(direction < 0, self.side, 0.0)


class Shifted(fw.lmo.L2Ball):
    project = contains = None

    def __init__(self, radius, centre):
        super().__init__(radius)
        self.centre = centre

    def expand(self, atom, like):
        return super().expand(atom, like) + self.centre


def farthest(lmo):
    return nearest(distance, (10.0,), lmo, method=fw.methods.FrankWolfe(), tol=1e-9)


def test_a_changed_oracle_takes_effect():
    cube = Cube(2.0)
    assert_allclose(farthest(cube), 2)
    cube.side = 1.0
    assert_allclose(farthest(cube), 1)


@slow
def test_oracles_that_compare_equal_are_told_apart():
    for centre in (0.0, 5.0):
        assert_allclose(farthest(Shifted(1.0, centre)), centre + 3**-0.5)


def test_the_function_of_a_custom_oracle_sees_todays_data():
    sides = np.full(3, 2.0)
    cube = fw.lmo.Custom(lambda direction: jnp.where(direction < 0, sides, 0))
    assert_allclose(farthest(cube), 2)
    sides[:] = 1
    with compilations() as compiled:
        x = farthest(cube)
    assert_allclose(x, 1)
    assert compiled == []


def with_jvp(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, dx: (x[0], slope * dx[0]))
    return function


def with_vjp(slope):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, bar: (slope * bar,))
    return function


def with_callback(factor):
    return lambda x: jax.pure_callback(lambda x: np.asarray(x) * factor, x, x)


@programs.jit
def value_and_slope(function, x):
    return jax.value_and_grad(function)(x)


@pytest.mark.parametrize("make", [with_jvp, with_vjp])
def test_derivative_rules_tell_functions_apart(make):
    for slope in (2.0, 3.0, 2.0):
        assert value_and_slope(make(slope), 5.0) == (5, slope)


@pytest.mark.defaults
def test_a_derivative_rule_sees_todays_data_and_is_not_kept():
    def with_rule(target):
        fun = jax.custom_jvp(lambda x: distance(x, target))
        fun.defjvp(lambda x, dx: (fun(*x), 2 * (x[0] - target) @ dx[0]))
        return fun

    target = FIRST.copy()
    assert_allclose(nearest(with_rule(target), tol=1e-5), FIRST, atol=1e-4)
    target[:] = SECOND
    assert_allclose(nearest(with_rule(target), tol=1e-5), SECOND, atol=1e-4)
    reference, target = weakref.ref(target), None
    gc.collect()
    assert reference() is None


@pytest.mark.defaults
def test_a_solver_hides_no_change_from_other_calls():
    fun, _, change = by_array_in_place(None)
    solver = fw.Solver(fun, fw.lmo.Simplex(), tol=1e-5)
    solver.init(np.zeros(3))
    change()
    assert_allclose(nearest(fun, tol=1e-5), SECOND, atol=1e-4)


def test_callbacks_tell_functions_apart():
    apply = programs.jit(lambda function, x: function(x))
    for factor in (2.0, 3.0, 2.0):
        assert apply(with_callback(factor), jnp.ones(())) == factor


def test_the_cache_is_bounded():
    apply = programs.jit(lambda function, x: function(x))
    for power in range(2, programs.cache.MOST_PROGRAMS + 5):
        assert apply(lambda x, power=power: x**power, -1.0) == (-1) ** power
    with compilations() as compiled:
        apply(lambda x: x**2, -1.0)
    assert len(compiled) == 1


@pytest.mark.parametrize("convert", [np.array, jnp.array, pd.Series])
@pytest.mark.parametrize("passed", [False, pytest.param(True, marks=slow)])
def test_no_array_is_kept_alive(convert, passed):
    def solve():
        target = convert(FIRST)
        held = target.values if isinstance(target, pd.Series) else target
        # A new program, so that it is this call that gets compiled.
        if passed:
            nearest(lambda x, t: distance(x, t) * 3 + 1, (target,), tol=1e-9)
        else:
            nearest(lambda x: distance(x, held) * 3 + 1, tol=1e-9)
        return weakref.ref(target)

    reference = solve()
    gc.collect()
    assert reference() is None


def test_threads_get_their_own_answers():
    targets = np.random.default_rng(0).dirichlet(np.ones(3), 24)
    x64 = jax.config.jax_enable_x64

    def solve(target):
        with jax.enable_x64(x64):
            return nearest(lambda x: distance(x, target) / 7 - 1, tol=1e-10)

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(solve, targets)), targets, atol=1e-7)


def by_dc(target):
    return fw.dc.minimize(
        lambda x: 2 * distance(x, target), lambda x: distance(x, target), SIMPLEX, np.zeros(3)
    )


def by_intersection(target):
    regions = [SIMPLEX, fw.lmo.Box(0.0, 0.8)]
    return fw.intersection.minimize(lambda x: distance(x, target), regions, np.zeros(3), tol=1e-6)


def by_minibatches(target):
    def loss(x, rows):
        return distance(x, target + rows.mean(0))

    return fw.stochastic.minimize(
        loss, SIMPLEX, np.zeros(3), np.zeros((16, 3)), key=KEY, tol=1e-4, max_steps=50_000
    )


def by_branching(target):
    region = fw.lmo.Simplex(10.0)
    result = fw.integer.minimize(lambda x: distance(x / 10, target), region, np.zeros(3))
    return types.SimpleNamespace(x=np.asarray(result.x) / 10)


def by_supervised_run(target):
    return fw.minimize(lambda x: distance(x, target), SIMPLEX, np.zeros(3), timeout=60)


SIMPLEX, KEY = fw.lmo.Simplex(), jax.random.key(0)


@slow
@pytest.mark.parametrize(
    "form", [by_dc, by_intersection, by_minibatches, by_branching, by_supervised_run]
)
def test_every_problem_form_shares_its_programs(form):
    target = FIRST.copy()
    assert_allclose(form(target).x, FIRST, atol=1e-2)
    target[:] = SECOND
    with compilations() as compiled:
        x = form(target).x
    assert_allclose(x, SECOND, atol=1e-2)
    assert compiled == []


@slow
def test_a_step_rule_may_hold_a_number_of_a_transformation():
    @dataclasses.dataclass
    class Fixed(fw.steps.StepRule):
        sizes: types.SimpleNamespace

        def update(self, step, state, line):
            return step.at_most(self.sizes.size), state

    def first_entry(size):
        method = fw.methods.FrankWolfe(Fixed(types.SimpleNamespace(size=size)))
        return fw.minimize(distance, SIMPLEX, [0, 0, 1], (FIRST,), method=method, max_steps=1).x[0]

    assert_allclose(jax.vmap(first_entry)(jnp.array([0.25, 0.5])), [0.25, 0.5])
