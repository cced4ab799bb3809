"""Tests that need four devices. `tests/test_sharding.py` runs them in a process that has them."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxfw as fw

ROWS, COLUMNS = 4 * 45, 4 * 77  # no array of the solver's own has such a size by chance
rng = np.random.default_rng(0)
X = rng.normal(size=(ROWS, COLUMNS))
Y = X[:, ::40].sum(1) + rng.normal(size=ROWS) / 10
TOL = 1e-9

slow = pytest.mark.slow
DEFAULT, CLASSIC = None, fw.methods.BlendedPairwise(capacity=50)
every_method = pytest.mark.parametrize(
    "method", [DEFAULT, pytest.param(CLASSIC, marks=slow)], ids=["default", "classic"]
)
every_axis_type = pytest.mark.parametrize(
    "kind", [pytest.param(AxisType.Auto, marks=slow), AxisType.Explicit], ids=["auto", "explicit"]
)


def loss(w, X, y):
    return jnp.mean((jnp.sum(X * w, axis=1) - y) ** 2)


def lasso(method, w0, X, y, radius=4.0, fun=loss):
    return fw.minimize(fun, fw.lmo.L1Ball(radius), w0, (X, y), method=method, tol=TOL)


def pooled(w, X, y):
    return jax.lax.pmean(loss(w, X, y), "data")


@functools.cache
def on_one_device():
    return np.asarray(lasso(CLASSIC, np.zeros(COLUMNS), X, Y).check().x)


def assert_solves(x, y=Y, radius=4.0):
    x = np.asarray(x)
    g = 2 * X.T @ (X @ x - y) / ROWS
    assert np.abs(x).sum() <= radius * (1 + 1e-13)
    assert g @ x + radius * np.abs(g).max() <= TOL
    if y is Y:
        np.testing.assert_allclose(x, on_one_device(), atol=1e-7)


def placed(mesh, *pairs):
    return [jax.device_put(array, NamedSharding(mesh, spec)) for array, spec in pairs]


def communication(compiled):
    """The kind and the result's dimensions of each collective in a compiled program."""
    kinds = "all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter"
    return [
        (kind, tuple(int(size) for size in shape.split(",") if size))
        for results, kind in re.findall(rf"= (.*?) ({kinds})(?:-start)?\(", compiled.as_text())
        for shape in re.findall(r"\[([\d,]*)\]", results)
    ]


def assert_never_whole(compiled, size):
    """No device ever holds an array with this dimension, so none was gathered."""
    assert communication(compiled)
    whole = re.findall(rf"^.*= \(?\w+\[(?:\d+,)*{size}[,\]].*$", compiled.as_text(), re.MULTILINE)
    assert not whole, "\n".join(line[:300] for line in whole[:8])


@every_method
@every_axis_type
def test_a_sharded_variable_is_never_gathered(kind, method):
    mesh = jax.make_mesh((4,), ("i",), (kind,))
    inputs = placed(mesh, (np.zeros(COLUMNS), P("i")), (X, P(None, "i")), (Y, P()))
    compiled = jax.jit(functools.partial(lasso, method)).lower(*inputs).compile()
    solution = compiled(*inputs).check()
    assert_solves(solution.x)
    assert solution.x.sharding.is_equivalent_to(inputs[0].sharding, 1)
    assert_never_whole(compiled, COLUMNS)


@every_method
@every_axis_type
def test_sharded_data_is_never_gathered(kind, method):
    mesh = jax.make_mesh((4,), ("i",), (kind,))
    inputs = placed(mesh, (np.zeros(COLUMNS), P()), (X, P("i")), (Y, P("i")))
    with jax.set_mesh(mesh):
        compiled = jax.jit(functools.partial(lasso, method)).lower(*inputs).compile()
        solution = compiled(*inputs).check()
    assert_solves(solution.x)
    assert_never_whole(compiled, ROWS)
    assert {kind for kind, _ in communication(compiled)} == {"all-reduce"}


@every_method
@every_axis_type
def test_a_batch_under_shard_map_does_not_communicate(kind, method):
    mesh = jax.make_mesh((4,), ("i",), (kind,))
    targets = Y + np.arange(8)[:, None] * X[:, 1] / 4

    def fit(y):  # the objective closes over what varies
        return lasso(method, np.zeros(COLUMNS), X, None, fun=lambda w, X, _: loss(w, X, y))

    split = jax.shard_map(jax.vmap(fit), mesh=mesh, in_specs=P("i"), out_specs=P("i"))
    inputs = placed(mesh, (targets, P("i")))
    compiled = jax.jit(split).lower(*inputs).compile()
    solutions = compiled(*inputs).check()
    assert communication(compiled) == []
    assert_solves(np.asarray(solutions.x)[0])
    for x, y in zip(np.asarray(solutions.x), targets, strict=True):
        assert_solves(x, y)


@slow
def test_one_axis_for_the_batch_and_one_for_a_sum_over_the_data():
    mesh = jax.make_mesh((2, 2), ("batch", "data"), (AxisType.Auto,) * 2)

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=(P("batch"), P("data"), P("data")), out_specs=P("batch"))
    def fit(radii, X, y):
        return lasso(CLASSIC, np.zeros(COLUMNS), X, y, radii[0], pooled).x[None]

    small, large = np.asarray(fit(np.array([2.0, 4.0]), X, Y))
    assert_solves(small, Y.copy(), 2.0)
    assert_solves(large)


IN_FACE = fw.methods.DecompositionInvariant()
TARGETS = np.array([[0.6, 0.3, -1, -1], [0.1, 0.2, 0.3, 0.4], [3, 0, 0, 0], [-1, 0.5, 0.4, 0.3]])


def projection(target, radius):
    def distance(x):
        return jnp.sum((x - target) ** 2)

    return fw.minimize(distance, fw.lmo.Simplex(radius), 0 * target, method=IN_FACE, tol=1e-13).x


def derivatives_of_squared_norm(x):
    """By the target and by the radius, for the projection x onto a simplex."""
    support = x > 1e-9
    mean = x.sum() / support.sum()
    return 2 * support * (x - mean), 2 * mean


@slow
def test_derivatives_under_shard_map_add_up_for_what_is_shared():
    mesh = jax.make_mesh((4,), ("i",), (AxisType.Auto,))
    split = jax.shard_map(
        lambda t, r: projection(t[0], r)[None], mesh=mesh, in_specs=(P("i"), P()), out_specs=P("i")
    )

    def total(targets, radius):
        xs = split(targets, radius)
        return jnp.sum(xs**2), xs

    (by_targets, by_radius), xs = jax.jit(jax.grad(total, (0, 1), has_aux=True))(TARGETS, 1.0)
    expected = [derivatives_of_squared_norm(x) for x in np.asarray(xs)]
    np.testing.assert_allclose(np.asarray(xs)[0], [0.65, 0.35, 0, 0], atol=1e-9)
    np.testing.assert_allclose(by_targets, [pair[0] for pair in expected], atol=1e-7)
    np.testing.assert_allclose(by_radius, sum(pair[1] for pair in expected), atol=1e-7)


@slow
def test_derivatives_by_data_that_the_objective_sums_over():
    mesh = jax.make_mesh((4,), ("data",), (AxisType.Auto,))

    def distance(x, rows):
        return jax.lax.pmean(jnp.sum((x - rows[0]) ** 2), "data")

    @jax.shard_map(mesh=mesh, in_specs=P("data"), out_specs=P())
    def nearest(rows):
        return fw.minimize(distance, fw.lmo.Simplex(), np.zeros(4), (rows,), method=IN_FACE).x

    rows = TARGETS - TARGETS.mean(0) + TARGETS[0]
    found = jax.jit(jax.grad(lambda rows: jnp.sum(nearest(rows) ** 2)))(rows)
    expected = derivatives_of_squared_norm(np.array([0.65, 0.35, 0, 0]))[0]
    np.testing.assert_allclose(found, np.tile(expected / 4, (4, 1)), atol=1e-7)


@slow
def test_derivatives_of_a_variable_on_an_explicit_axis():
    mesh = jax.make_mesh((4,), ("i",), (AxisType.Explicit,))
    with jax.set_mesh(mesh):
        slope = jax.jit(jax.grad(lambda t, r: jnp.sum(projection(t, r) ** 2), (0, 1)))
        found = slope(*placed(mesh, (TARGETS[0], P("i")), (1.0, P())))
    expected = derivatives_of_squared_norm(np.array([0.65, 0.35, 0, 0]))
    np.testing.assert_allclose(found[0], expected[0], atol=1e-7)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-7)


@slow
def test_a_plain_loop_keeps_explicit_types_and_the_objective_sees_them():
    mesh = jax.make_mesh((4,), ("i",), (AxisType.Explicit,))
    w0, data = placed(mesh, (np.zeros(COLUMNS), P("i")), (X, P(None, "i")))

    def annotated(w):
        assert jax.typeof(w).sharding.spec == P("i")
        return jnp.mean((jnp.dot(data, w, out_sharding=P()) - Y) ** 2)

    solver = fw.Solver(annotated, fw.lmo.L1Ball(4.0), method=CLASSIC, tol=TOL)
    with jax.set_mesh(mesh):
        state = jax.lax.fori_loop(0, 500, lambda _, state: solver.step(state), solver.init(w0))
    assert np.asarray(state.status) == fw.Status.CONVERGED
    assert_solves(state.x)


# Every problem form, on a mesh with explicit axes.

POINT = np.array([0.6, 0.3, -1, -1])
NEAREST = [0.65, 0.35, 0, 0]
SAMPLES = POINT + np.linspace(-0.1, 0.1, 32)[:, None]
SIMPLEX, BOX = fw.lmo.Simplex(), fw.lmo.Box(0.0, 0.6)


def spread(x, rows):
    return jnp.sum((x - rows) ** 2) / len(rows)


def by_dc(x0, rows):
    f, g = lambda x, rows: 2 * spread(x, rows), spread
    return fw.dc.minimize(f, g, SIMPLEX, x0, (rows,), tol=1e-9).check().x


def by_batches(x0, rows):
    options = {"key": jax.random.key(0), "tol": 1e-4}
    return fw.stochastic.minimize(spread, SIMPLEX, x0, rows, **options).check().x


def by_own_sampler(x0, rows):
    def sampler(key, rows):
        chosen = jax.random.randint(key, (4,), 0, len(rows))
        return rows.at[chosen].get(out_sharding=P())

    options = {"key": jax.random.key(0), "tol": 1e-4, "sampler": sampler}
    return fw.stochastic.minimize(spread, SIMPLEX, x0, rows, **options).check().x


def by_intersection(x0, rows):
    return fw.intersection.minimize(spread, [SIMPLEX, BOX], x0, (rows,)).check().x


def by_find_point(x0, rows):
    return fw.intersection.find_point([SIMPLEX, fw.lmo.Box(0.0, 0.25)], x0).check().x


def by_branching(x0, rows):
    return fw.integer.minimize(spread, fw.lmo.Simplex(3), x0, (rows,)).check().x


def by_host(x0, rows):
    lmo = fw.lmo.Host(lambda g: np.eye(4)[np.argmin(g)])
    return fw.minimize(spread, lmo, x0, (rows,), method=CLASSIC).check().x


def by_regularized_layer(x0, rows):
    layer = fw.layers.RegularizedArgmax(SIMPLEX)
    return jax.grad(lambda s: fw.layers.fenchel_young_loss(layer, s, x0))(x0 + rows.mean(0))


def by_distribution(x0, rows):
    weights, vertices = fw.layers.RegularizedArgmax(SIMPLEX).distribution(x0 + rows.mean(0))
    return np.asarray(weights) @ np.asarray(vertices)


def by_perturbed_layer(x0, rows):
    layer = fw.layers.PerturbedArgmax(SIMPLEX, sigma=0.01)
    return layer(x0 + rows.mean(0), jax.random.key(0))


def by_spo(x0, rows):
    scores = x0 + rows.mean(0)
    return jax.grad(lambda s: fw.layers.spo_plus_loss(SIMPLEX, s, x0 + np.arange(4.0)))(scores)


FORMS = {
    by_dc: NEAREST,
    by_batches: NEAREST,
    by_own_sampler: NEAREST,
    by_intersection: [0.6, 0.4, 0, 0],
    by_find_point: [0.25] * 4,
    by_branching: [2, 1, 0, 0],
    by_host: NEAREST,
    by_regularized_layer: NEAREST,
    by_distribution: NEAREST,
    by_perturbed_layer: [1, 0, 0, 0],
    by_spo: [2, 0, 0, -2],
}


@slow
@pytest.mark.parametrize("split", ["data", "variable"])
@pytest.mark.parametrize("form", FORMS, ids=lambda form: form.__name__)
def test_every_problem_form_on_explicit_axes(form, split):
    mesh = jax.make_mesh((4,), ("i",), (AxisType.Explicit,))
    of_x, of_rows = (P(), P("i")) if split == "data" else (P("i"), P(None, "i"))
    inputs = placed(mesh, (np.zeros(4), of_x), (SAMPLES, of_rows))
    with jax.set_mesh(mesh):
        found = form(*inputs)
    np.testing.assert_allclose(found, FORMS[form], atol=1e-2)
