"""The optax transformation, alone and inside optax's wrappers and the model libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfw as fw
from jaxfw.optim import frank_wolfe, into_region

BALL = fw.lmo.L1Ball(1.0)
TARGET = {"a": np.array([2.0, 0.0]), "b": np.array([0.0, -1.5])}
ZEROS = {"a": jnp.zeros(2), "b": jnp.zeros(2)}
TOGETHER = [0.75, 0, 0, -0.25]  # the projections of TARGET onto one ball, and onto one each
APART = [1, 0, 0, -1]


def open_loop(t):
    return 2 / (t + 2)


def flat(params):
    return np.concatenate([np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(params)])


def train(optimizer, params=ZEROS, target=TARGET, steps=2000):
    """Minimise ½‖params − target‖². A scan refuses a state whose types change."""

    def step(carry, _):
        params, state = carry
        grads = jax.tree.map(lambda p, t: p - jnp.asarray(t, p.dtype), params, target)
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), params

    (params, state), path = jax.lax.scan(step, (params, optimizer.init(params)), length=steps)
    return params, state, path


@pytest.mark.parametrize(
    ("optimizer", "expected"),
    [
        (frank_wolfe(BALL, open_loop), TOGETHER),
        (frank_wolfe(BALL, open_loop, per_leaf=True), APART),
        (frank_wolfe({"a": BALL, "b": fw.lmo.Box(-0.5, 0.5)}, open_loop), [1, 0, 0, -0.5]),
        (frank_wolfe(fw.lmo.Product({"a": BALL, "b": BALL}), open_loop), APART),
        (frank_wolfe(BALL, open_loop, momentum=lambda t: 0.5 + 0 * t), TOGETHER),
        (frank_wolfe(BALL, open_loop, rescale=True), TOGETHER),
        (optax.chain(optax.clip_by_global_norm(0.1), frank_wolfe(BALL, open_loop)), TOGETHER),
        (optax.chain(optax.scale_by_adam(), frank_wolfe(BALL, open_loop, per_leaf=True)), APART),
        (optax.inject_hyperparams(frank_wolfe)(BALL, open_loop, momentum=0.5), TOGETHER),
        (optax.MultiSteps(frank_wolfe(BALL, open_loop, momentum=0.5), 2), TOGETHER),
        (optax.apply_if_finite(frank_wolfe(BALL, open_loop), 3), TOGETHER),
        (
            optax.partition(
                {"ball": frank_wolfe(BALL, open_loop, momentum=0.5), "free": optax.sgd(0.1)},
                {"a": "ball", "b": "free"},
            ),
            [1, 0, 0, -1.5],
        ),
    ],
)
def test_reaches_the_projection(optimizer, expected):
    np.testing.assert_allclose(flat(train(optimizer)[0]), expected, atol=5e-3)


def test_momentum_and_gap_follow_their_formulas():
    optimizer = frank_wolfe(BALL, 0.1, momentum=0.9)
    x, average = np.zeros(5), None
    params, state = jnp.asarray(x), optimizer.init(jnp.asarray(x))
    for grad in np.random.default_rng(0).normal(size=(10, 5)):
        average = grad if average is None else 0.9 * average + 0.1 * grad
        vertex = -np.sign(average) * (np.abs(average) == np.abs(average).max())
        updates, state = optimizer.update(grad, state, params)
        assert state.gap == pytest.approx(average @ (x - vertex))
        x, params = x + 0.1 * (vertex - x), optax.apply_updates(params, updates)
    np.testing.assert_allclose(params, x, atol=1e-14)


@pytest.mark.parametrize(("rate", "lengths"), [(0.01, [0.05, 0.1]), (100.0, [1, 1])])
def test_a_rescaled_step_is_as_long_as_a_gradient_step_but_ends_at_the_vertex(rate, lengths):
    optimizer = frank_wolfe(BALL, rate, rescale=True, per_leaf=True)
    grads = {"a": jnp.array([3.0, 4.0]), "b": jnp.array([6.0, 8.0])}
    updates, _ = optimizer.update(grads, optimizer.init(ZEROS), ZEROS)
    np.testing.assert_allclose([np.linalg.norm(updates[name]) for name in "ab"], lengths)


def test_a_schedule_cannot_leave_the_region():
    _, _, path = train(frank_wolfe(BALL, lambda t: 3.0 - t), steps=6)
    assert (np.abs(path["a"]).sum(1) + np.abs(path["b"]).sum(1)).max() <= 1


@pytest.mark.parametrize("entry", [0.0, np.nan, np.inf])
def test_a_zero_or_broken_gradient_moves_nothing(entry):
    optimizer, params = frank_wolfe(BALL, 0.5, momentum=0.9), jnp.array([0.1, 0.2])
    updates, state = optimizer.update(jnp.array([entry, 0.0]), optimizer.init(params), params)
    assert not updates.any() and not state.average.any()
    assert state.gap == (0 if entry == 0 else np.inf)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float32])
def test_short_steps_in_low_precision_stay_in_the_region(dtype):
    start = jnp.zeros(50, dtype).at[0].set(1)
    target = np.r_[0, np.full(49, 0.1)]
    optimizer = optax.apply_if_finite(frank_wolfe(BALL, 1e-3, momentum=0.5), 1)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        params, _, path = train(optimizer, start, target, steps=6000)
    assert params.dtype == dtype
    assert np.abs(np.asarray(path, float)).sum(1).max() <= 1 + max(jnp.finfo(dtype).eps, 1e-4)
    np.testing.assert_allclose(flat(params), np.r_[0, np.full(49, 1 / 49)], atol=4e-3)


def test_bfloat16_inside_the_wrappers():
    inner = optax.inject_hyperparams(frank_wolfe)(BALL, 0.01, momentum=0.5)
    start = optax.tree.cast(ZEROS, jnp.bfloat16)
    params, _, _ = train(optax.MultiSteps(inner, 2), start)
    np.testing.assert_allclose(flat(params), TOGETHER, atol=0.03)


def test_into_region_projects_with_or_without_a_projection():
    np.testing.assert_allclose(flat(into_region(BALL, TARGET)), TOGETHER, atol=1e-12)
    np.testing.assert_allclose(flat(into_region(BALL, TARGET, per_leaf=True)), APART, atol=1e-12)
    np.testing.assert_allclose(flat(into_region(fw.lmo.L1Ball(9.0), TARGET)), flat(TARGET))
    bare = fw.lmo.Custom(BALL.argmin)
    np.testing.assert_allclose(flat(into_region(bare, TARGET)), TOGETHER, atol=1e-6)


FEATURES = np.random.default_rng(0).normal(size=(64, 3)).astype(np.float32)
LABELS = FEATURES @ np.array([[2, 0], [0, 0.3], [0, 0]], np.float32)


def region_for(leaf):
    return fw.lmo.SpectralBall(1.0) if leaf.ndim == 2 else fw.lmo.Box(-0.5, 0.5)


def check_fit(weights):
    np.testing.assert_allclose(np.linalg.svd(weights, compute_uv=False), [1, 0.3], atol=0.05)
    assert np.linalg.norm(weights, 2) <= 1 + 1e-5


@pytest.mark.slow
def test_flax_nnx():
    nnx = pytest.importorskip("flax.nnx")
    model = nnx.Linear(3, 2, rngs=nnx.Rngs(0))
    params = nnx.state(model, nnx.Param)
    lmo = jax.tree.map(region_for, nnx.as_pure(params))
    nnx.update(model, into_region(lmo, params))
    optimizer = nnx.Optimizer(model, frank_wolfe(lmo, open_loop, momentum=0.5), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda m: jnp.mean((m(FEATURES) - LABELS) ** 2))(model))

    for _ in range(300):
        step(model, optimizer)
    check_fit(model.kernel[...])


@pytest.mark.slow
def test_equinox():
    eqx = pytest.importorskip("equinox")
    model = eqx.nn.MLP(3, 2, 0, 0, dtype=jnp.float32, key=jax.random.key(0))
    with pytest.raises(TypeError, match=r"eqx\.filter"):
        into_region(BALL, model)
    params, rest = eqx.partition(model, eqx.is_inexact_array)
    lmo = jax.tree.map(region_for, params)
    params, optimizer = into_region(lmo, params), frank_wolfe(lmo, open_loop, momentum=0.5)

    def loss(params):
        return jnp.mean((jax.vmap(eqx.combine(params, rest))(FEATURES) - LABELS) ** 2)

    @jax.jit
    def step(params, state):
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        return eqx.apply_updates(params, updates), state

    state = optimizer.init(params)
    for _ in range(300):
        params, state = step(params, state)
    check_fit(params.layers[0].weight)


def test_bad_input():
    optimizer = frank_wolfe(BALL, 0.1)
    state = optimizer.init(ZEROS)
    with pytest.raises(ValueError, match=r"update\(grads, state, params\)"):
        optimizer.update(ZEROS, state)
    with pytest.raises(ValueError, match="The gradient has"):
        optimizer.update({"a": ZEROS["a"]}, state, ZEROS)
    with pytest.raises(ValueError, match="one oracle for each block"):
        frank_wolfe({"a": BALL, "c": BALL}, 0.1).init(ZEROS)
    with pytest.raises(ValueError, match="region of matrices"):
        frank_wolfe(fw.lmo.SpectralBall(), 0.1).init(ZEROS)
    with pytest.raises(ValueError, match="learning_rate must lie in"):
        frank_wolfe(BALL, -0.1)
    with pytest.raises(TypeError, match="must be an oracle"):
        frank_wolfe(0.1, BALL)
    with pytest.warns(UserWarning, match="into_region"):
        optimizer.init(TARGET)


@pytest.mark.defaults
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_a_slow_average_of_half_precision_gradients_keeps_moving(dtype):
    optimizer = fw.optim.frank_wolfe(fw.lmo.Box(-1.0, 1.0), 0.0, momentum=0.9999)
    x = jnp.zeros(1, dtype)
    _, state = optimizer.update(x + 1, optimizer.init(x), x)
    state = jax.lax.fori_loop(0, 1000, lambda _, s: optimizer.update(x, s, x)[1], state)
    np.testing.assert_allclose(state.average, 0.9999**1000, rtol=1e-3)


@pytest.mark.parametrize("momentum", [None, 0.9])
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_tree_map_params_finds_the_fields_that_mirror_the_parameters(dtype, momentum):
    ball, names = fw.lmo.L2Ball(), {"w": "weight", "b": "bias"}
    optimizer = fw.optim.frank_wolfe({"w": ball, "b": ball}, 0.1, momentum=momentum)
    state = optimizer.init({"w": jnp.zeros(2, dtype), "b": jnp.zeros(1, dtype)})
    mapped = optax.tree_map_params(optimizer, lambda _, name: name, state, names)
    assert mapped.average == (names if momentum else None)
    assert mapped.remainder == (names if dtype == jnp.bfloat16 else None)
    assert mapped.count == 0


def test_extra_keyword_arguments_are_ignored():
    optimizer, x = fw.optim.frank_wolfe(fw.lmo.Box(-1.0, 1.0), 0.5), jnp.zeros(1)
    assert optimizer.update(x + 1, optimizer.init(x), x, value=1.0)[0] == -0.5


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.MultiSteps(optax.sgd(0.1), 2)])
@pytest.mark.parametrize(
    "owner",
    [
        fw.methods.FrankWolfe,
        fw.methods.BlendedPairwise,
        fw.methods.DecompositionInvariant,
        fw.methods.BlockCoordinate,
        fw.stochastic.Minibatch,
        fw.stochastic.Momentum,
        fw.stochastic.VarianceReduced,
        lambda step_size: fw.steps.chain(0.5, step_size),
    ],
)
def test_an_optimiser_is_no_step_size(owner, optimizer):
    with pytest.raises(TypeError, match=r"optax optimiser.*schedule"):
        owner(step_size=optimizer)
