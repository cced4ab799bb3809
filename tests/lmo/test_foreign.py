"""A user's oracles: plain objects, and subclasses of the built-in ones."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from jaxfw._base.programs import jit
from jaxfw.lmo import abilities
from jaxfw.lmo.base import as_oracle
from jaxfw.testing import check_oracle
from tests.lmo.catalogue import ORACLES
from tests.lmo.judges import flat

PLAIN = fw.methods.FrankWolfe()
TARGET = np.array([0.8, 0.6, 0.2])


def distance(x):
    return jnp.sum((jax.tree.leaves(x)[0] - TARGET) ** 2)


class Corners:
    def argmin(self, direction):
        return jax.nn.one_hot(direction.argmin(), len(direction), dtype=direction.dtype)


class Rough(Corners):
    """It counts its searches, and vouches for them only to within 0.25."""

    def init_memory(self, like):
        return jnp.int32(0)

    def search(self, direction, memory, x, enough):
        return fw.lmo.Answer(self.argmin(direction), memory + 1, error=0.25)


class Heuristic(Corners):
    def search(self, direction, memory, x, enough):
        return fw.lmo.Answer(self.argmin(direction), exact=False)


class Indices(Corners):
    def argmin_atom(self, direction):
        return direction.argmin()

    def expand(self, atom, like):
        return jax.nn.one_hot(atom, len(like), dtype=like.dtype)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda lmo: (lmo, np.zeros(3)),
        lambda lmo: (fw.lmo.Product([lmo]), [np.zeros(3)]),
        lambda lmo: (fw.lmo.Subspace.from_orbits(lmo, [0, 1, 2]), np.zeros(3)),
    ],
    ids=["alone", "product", "subspace"],
)
def test_the_error_of_a_plain_search_is_in_the_gap(wrap):
    solution = fw.minimize(distance, *wrap(Rough()), method=PLAIN, tol=1e-3, max_steps=20)
    assert solution.status != fw.Status.CONVERGED
    assert solution.gap == pytest.approx(0.25)
    assert jax.tree.leaves(solution.state.oracle_memory)[0] > 1


def test_a_search_that_is_never_exact_certifies_nothing():
    solution = fw.minimize(distance, Heuristic(), np.zeros(3), method=PLAIN, tol=1, max_steps=20)
    assert solution.status != fw.Status.CONVERGED


def test_a_plain_object_keeps_its_atoms():
    check_oracle(Indices(), np.zeros(3), minimum=np.min, trials=3)
    solution = fw.minimize(distance, Indices(), np.zeros(3), method=fw.methods.Pairwise())
    assert solution.state.active_set.atoms.ndim == 1
    np.testing.assert_allclose(solution.check().x, [0.6, 0.4, 0], atol=1e-6)


def test_a_plain_object_keeps_its_checks_and_its_parts():
    class Fussy(Corners):
        parts = (Corners(),)
        scores = np.zeros(3)  # data, not the hook

        def project(self, y):
            return y

        def validate(self, x):
            raise ValueError("too short")

        def explain_failure(self):
            return "no licence"

    class Empty(Corners):
        def requirements(self):
            yield False, "it is empty", fw.Status.INFEASIBLE

    with pytest.raises(ValueError, match="too short"):
        fw.minimize(distance, Fussy(), np.zeros(3))
    with pytest.raises(ValueError, match="Empty: it is empty"):
        fw.minimize(distance, Empty(), np.zeros(3))
    assert fw.lmo.Product([Fussy()]).explain_failure() == "no licence"
    assert not abilities.supports(as_oracle(Fussy()), abilities.Projection)


class Without(fw.lmo.Simplex):
    """No pytree, and with an attribute that the inherited comparison does not see."""

    def __init__(self, index):
        super().__init__()
        self.index = index

    def argmin(self, direction):
        return super().argmin(direction.at[self.index].set(1e9))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class AtomWithoutFirst(fw.lmo.Simplex):
    def argmin_atom(self, direction):
        return super().argmin_atom(direction.at[0].set(1e9))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lmo", "nearest"),
    [(Without(0), [0, 0.7, 0.3]), (Without(1), [0.8, 0, 0.2]), (AtomWithoutFirst(), [0, 0.7, 0.3])],
)
def test_a_subclass_is_solved_over_its_own_region(lmo, nearest):
    in_the_parent = np.array([0.6, 0.4, 0.0])
    np.testing.assert_allclose(
        fw.minimize(distance, lmo, in_the_parent).check().x, nearest, atol=1e-6
    )


def test_a_subclass_has_the_abilities_that_it_defines():
    class Projects(Without):
        project = fw.lmo.Simplex.project

    class Renamed(fw.lmo.Simplex):
        pass

    assert abilities.supports(as_oracle(Projects(0)), abilities.Projection)
    assert not abilities.supports(as_oracle(Projects(0)), abilities.WarmProjection)
    assert abilities.supports(as_oracle(Renamed()), abilities.Projection, abilities.InFace)
    with pytest.raises(TypeError, match="this Without lacks"):
        fw.minimize(distance, Without(0), np.zeros(3), method=fw.methods.DecompositionInvariant())


@jit
def found_by(lmo, direction):
    answer = lmo.search(direction, lmo.init_memory(direction), direction, jnp.inf)
    return lmo.expand(answer.atom, direction)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["argmin", "argmin_atom"])
@pytest.mark.parametrize("name", sorted(ORACLES.keys() - {"duck-typed"}))
def test_every_oracle_can_be_turned_into_a_maximiser(name, method):
    case, rng = ORACLES[name], np.random.default_rng(0)
    parent = type(case.oracle)

    def uphill(self, direction):
        return getattr(parent, method)(self, jax.tree.map(jnp.negative, direction))

    child = object.__new__(type("Child", (parent,), {method: uphill}))
    vars(child).update(vars(case.oracle))
    lmo = as_oracle(child)
    costs = jax.tree.map(lambda x: rng.uniform(1, 2, np.shape(x)).astype(x.dtype), case.like)
    vertex = found_by(lmo, jax.tree.map(np.negative, costs))
    assert np.vdot(flat(costs), flat(vertex)).real == pytest.approx(case.minimum(costs), abs=1e-7)
    for ability in ("contains", "project", "argmin_in_face", "best_atoms", "project_near"):
        assert not hasattr(lmo, ability)
