"""Regions of matrices. The large ones are past the size at which Lanczos takes over."""

import numpy as np

from jaxfw import lmo
from tests.lmo.catalogue.case import Case


def singular_values(g):
    return np.linalg.svd(g.astype(complex), compute_uv=False)


def eigenvalues(g):
    return np.linalg.eigvalsh((g.astype(complex) + g.conj().T) / 2)


def sampled(shape, count, dtype=float):
    """Some entries come twice."""
    rows, columns = np.random.default_rng(0).integers(shape, size=(count, 2)).T

    def minimum(g):
        matrix = np.zeros(shape, complex)
        np.add.at(matrix, (rows, columns), g)
        return -2 * singular_values(matrix)[0]

    return Case(lmo.SampledNuclearBall(rows, columns, shape, 2.0), np.zeros(count, dtype), minimum)


# fmt: off
ORACLES = {
    "NuclearBall": Case(lmo.NuclearBall(2.0), np.zeros((2, 3)), lambda g: -2 * singular_values(g)[0]),
    "NuclearBall-large-complex": Case(lmo.NuclearBall(2.0), np.zeros((80, 66), complex), lambda g: -2 * singular_values(g)[0]),
    "SampledNuclearBall": sampled((4, 6), 15),
    "SampledNuclearBall-large-complex": sampled((80, 66), 700, complex),
    "Spectraplex-complex": Case(lmo.Spectraplex(3.0), np.zeros((4, 4), complex), lambda g: 3 * eigenvalues(g)[0]),
    "UnitSpectraplex-large": Case(lmo.UnitSpectraplex(0.5), np.zeros((70, 70)), lambda g: min(eigenvalues(g)[0], 0) / 2),
    "SpectralBall-complex": Case(lmo.SpectralBall(2.0), np.zeros((4, 3), complex), lambda g: -2 * singular_values(g).sum()),
    "Fantope-complex": Case(lmo.Fantope(2), np.zeros((5, 5), complex), lambda g: eigenvalues(g)[:2].sum()),
}
# fmt: on
