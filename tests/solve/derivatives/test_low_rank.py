"""Derivatives of a large matrix that `Spectral` found, against finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from jaxfw import lmo
from jaxfw._base.pytree import pytree

SHAPE = 80, 66
SEEN = np.nonzero(np.random.default_rng(0).random(SHAPE) < 0.7)


def sampled(radius):
    return lmo.SampledNuclearBall(*SEEN, SHAPE, radius)


def thin_below(limit, region):
    """The region, but below this radius a derivative that projects the whole matrix is NaN."""

    @pytree
    class Thin(region):
        def project(self, y):
            return super().project(y) * jnp.where(self.radius < limit, jnp.nan, 1)

    return Thin


NUCLEAR = thin_below(5, lmo.NuclearBall)


def objective(x, weights, target):
    squares = jnp.real((x - target) * jnp.conj(x - target))
    return jnp.sum(weights * squares + squares**2) / 2


def problem(region, shape, dtype=float, tol=1e-11):
    """The solution, as a function of the radius and of a number that moves the target."""
    rng = np.random.default_rng(1)

    def normal(*size):
        real, imaginary = rng.normal(size=(2, *size)) / np.sqrt(shape[0])
        return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)

    signal, noise, turn = normal(max(shape), 3), normal(*shape), normal(*shape)
    # The noise is not symmetric, and its leading values come close to joining those of x.
    target = (signal[: shape[0]] * [4, 3, 2.0]) @ signal[: shape[1]].conj().T + noise / 4
    arrays = rng.uniform(0.5, 2, shape), target.astype(dtype), turn
    weights, target, turn = (a[SEEN] for a in arrays) if region is sampled else arrays

    def solve(numbers):
        args = weights.astype(numbers.dtype), target + numbers[1].astype(dtype) * turn
        x0, method = jnp.zeros_like(args[1]), fw.methods.Spectral()
        return fw.minimize(objective, region(numbers[0]), x0, args, method=method, tol=tol)

    return solve


@functools.cache
def differentiated(*description):
    """The value and a mixture of the entries of x, with their derivatives."""
    solve = problem(*description)

    def results(numbers):
        solution = solve(numbers)
        probes = np.random.default_rng(2).normal(size=solution.x.size)
        mixed = probes.astype(solution.x.dtype) @ solution.x.ravel()
        both = jnp.stack([solution.value, mixed.real + mixed.imag])
        return both, (both, solution.x, solution.gap)

    return jax.jit(jax.jacrev(results, has_aux=True))


def check(differentiate, radius):
    """Compare with finite differences, and give x."""
    at, length = np.array([radius, 0]), 1e-4
    jacobian, (_, x, gap) = differentiate(at)
    assert gap < 1e-9
    direction = np.array([1, -0.7])
    before, after = (differentiate(at + h * direction)[1][0] for h in (-length, length))
    np.testing.assert_allclose(jacobian @ direction, (after - before) / (2 * length), atol=2e-5)
    return x


@pytest.mark.parametrize(
    ("radius", "ranks"),
    [(4.0, range(2, 17)), (14.0, range(17, 66)), (100.0, [66])],
    ids=["low rank", "high rank", "inside"],
)
def test_a_nuclear_ball(radius, ranks):
    x = check(differentiated(NUCLEAR, SHAPE), radius)
    assert np.linalg.matrix_rank(x, 1e-9) in ranks


@pytest.mark.slow
def test_a_complex_spectraplex():
    check(differentiated(thin_below(20, lmo.Spectraplex), (66, 66), complex), 8.0)


@pytest.mark.slow
def test_a_rank_that_needs_the_second_width():
    x = check(differentiated(thin_below(20, lmo.UnitSpectraplex), (144, 144)), 10.0)
    assert np.linalg.matrix_rank(x, 1e-9) > 16


@pytest.mark.slow
def test_a_sampled_ball():
    check(differentiated(sampled, SHAPE), 4.0)


@pytest.mark.slow
def test_a_batch_of_mixed_ranks_in_float32_under_strict_rules():
    # At these radii no singular value is about to vanish, which float32 could not resolve.
    batches = np.array([[[4.0, 0], [5.8, 0]], [[5.8, 0], [14.0, 0]]])
    exact = differentiated(NUCLEAR, SHAPE)
    batched = jax.jit(jax.vmap(differentiated(NUCLEAR, SHAPE, np.float32, None)))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        found = [batched(batch)[0] for batch in batches.astype(np.float32)]
        batched.trace(batches[0].astype(np.float32)).lower(lowering_platforms=("cuda", "tpu"))
    np.testing.assert_allclose(found, [[exact(row)[0] for row in b] for b in batches], atol=0.02)


@pytest.mark.slow
def test_a_second_derivative_is_refused_for_x_alone():
    solve = problem(NUCLEAR, SHAPE)

    def second(pick):
        return jax.eval_shape(jax.jacrev(jax.grad(lambda n: pick(solve(n)))), np.array([4.0, 0]))

    assert second(lambda solution: solution.value).shape == (2, 2)
    with pytest.raises(TypeError, match="first derivatives only"):
        second(lambda solution: solution.x[0, 0])
