"""Simplices, boxes and combinators."""

import jax.numpy as jnp
import numpy as np

from jaxfw import lmo
from tests.lmo import judges
from tests.lmo.catalogue.case import Case


class DuckCube:
    """A user's oracle that knows nothing of jaxfw."""

    def argmin(self, direction):
        return jnp.where(direction < 0, 1, jnp.zeros_like(direction))


VECTOR = np.zeros(7)
COMPLEX = np.zeros(5, complex)
TREE = {"w": np.zeros((2, 3)), "b": np.zeros(())}
LOWER, UPPER = np.linspace(-3, 1, 7), np.linspace(1, 4, 7)
RADII = np.array([2.0, 0.0, 0.5])

# fmt: off
ORACLES = {
    "Simplex": Case(lmo.Simplex(2.0), VECTOR, judges.budget(7, 1, 2.0, equal=True)),
    "Simplex-tree": Case(lmo.Simplex(), TREE, judges.budget(7, 1, 1.0, equal=True)),
    "Simplex-axis": Case(lmo.Simplex(axis=0), np.zeros((4, 3)), lambda g: g.min(0).sum()),
    "UnitSimplex": Case(lmo.UnitSimplex(3.0), VECTOR, judges.budget(7, 1, 3.0, equal=False)),
    "UnitSimplex-axis": Case(lmo.UnitSimplex(axis=1), np.zeros((4, 3)), lambda g: g.min(1, initial=0).sum()),
    "Simplex-radii": Case(lmo.Simplex(RADII, axis=0), np.zeros((4, 3)), lambda g: g.min(0) @ RADII),
    "UnitSimplex-radii": Case(lmo.UnitSimplex(RADII[:, None], axis=-1), np.zeros((3, 4)), lambda g: g.min(1, initial=0) @ RADII),
    "HyperSimplex": Case(lmo.HyperSimplex(3, 0.5), VECTOR, judges.budget(7, 3, 0.5, equal=True)),
    "UnitHyperSimplex": Case(lmo.UnitHyperSimplex(3, 2.0), VECTOR, judges.budget(7, 3, 2.0, equal=False)),
    "L1Ball": Case(lmo.L1Ball(2.0), TREE, judges.k_largest(1, 2.0)),
    "L1Ball-complex": Case(lmo.L1Ball(2.0), COMPLEX, judges.k_largest(1, 2.0)),
    "L1Ball-radii": Case(lmo.L1Ball(RADII, axis=0), np.zeros((4, 3)), lambda g: -np.abs(g).max(0) @ RADII),
    "KSparse": Case(lmo.KSparse(3, 2.0), VECTOR, judges.k_largest(3, 2.0)),
    "KSparse-complex": Case(lmo.KSparse(2), COMPLEX, judges.k_largest(2, 1.0)),
    "Box": Case(lmo.Box(LOWER, UPPER), VECTOR, judges.linear_program(bounds=np.c_[LOWER, UPPER])),
    "Box-tree": Case(lmo.Box(-1, {"w": 2, "b": 2}), TREE, judges.linear_program(bounds=(-1, 2))),
    "Product": Case(lmo.Product({"w": lmo.L1Ball(2.0), "b": lmo.Box(0, 1)}), TREE, lambda g: min(g["b"], 0) - 2 * np.abs(g["w"]).max()),
    "Custom": Case(lmo.Custom(lambda g, r: -r * jnp.sign(g), (2.0,)), VECTOR, lambda g: -2 * np.abs(g).sum()),
    "Host": Case(lmo.Host(lambda g: np.eye(len(g))[g.argmin()]), VECTOR, np.min, on_host=True),
    "duck-typed": Case(DuckCube(), VECTOR, judges.linear_program(bounds=(0, 1))),
}
# fmt: on
