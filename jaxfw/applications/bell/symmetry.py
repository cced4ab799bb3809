"""Symmetries of the local polytope, and the smaller problem that they leave."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

import jaxfw as fw
from jaxfw.applications._inputs import as_count
from jaxfw.applications.bell.polytope import LocalPolytope


@dataclasses.dataclass(frozen=True)
class Relabelling:
    """New names for parties, settings and outcomes. Call it on a tensor to apply it.

    Args:
        parties: A permutation of the axes, as for `np.transpose`. It acts first.
        settings: For each axis, a permutation of its indices.
        signs: For each axis, a sign for each index; −1 exchanges the outcomes. They act last.

    >>> Relabelling(settings=[[1, 0], [0, 1]], signs=[[1, 1], [1, -1]])([[1, 1], [1, -1]])
    array([[ 1,  1],
           [ 1, -1]])
    """

    parties: Sequence[int] | None = None
    settings: Sequence[Any] | None = None
    signs: Sequence[Any] | None = None

    def __call__(self, tensor: Any) -> np.ndarray:
        shape = np.shape(tensor)
        parties = range(len(shape)) if self.parties is None else self.parties
        settings = [range(size) for size in shape] if self.settings is None else self.settings
        signs = [[1] * size for size in shape] if self.signs is None else self.signs
        if not (
            sorted(parties) == list(range(len(shape)))
            and tuple(shape[party] for party in parties) == shape
            and [sorted(order) for order in settings] == [list(range(size)) for size in shape]
            and [np.abs(flips).tolist() for flips in signs] == [[1] * size for size in shape]
        ):
            raise ValueError(
                f"{self} does not fit the shape {shape}. It may exchange only axes of equal size, "
                "and needs for each axis a permutation of its indices and a sign ±1 for each."
            )
        tensor = np.transpose(tensor, parties)[np.ix_(*settings)]
        for flips in np.ix_(*(np.asarray(flips, int) for flips in signs)):
            tensor = tensor * flips
        return tensor


def party_exchanges(count: int) -> list[Relabelling]:
    """Generators of all permutations of `count` parties.

    >>> [exchange.parties for exchange in party_exchanges(3)]
    [(1, 0, 2), (1, 2, 0)]
    """
    count = as_count(count, "count", least=2)
    return [Relabelling((1, 0, *range(2, count))), Relabelling((*range(1, count), 0))]


def symmetric_subspace(
    polytope: LocalPolytope, shape: Sequence[int], symmetries: Sequence[Relabelling]
) -> fw.lmo.Subspace:
    """The local tensors of this shape that the symmetries fix, with one entry for each orbit.

    >>> lmo = symmetric_subspace(LocalPolytope(), (5,) * 5, party_exchanges(5))
    >>> lmo.deflate(jnp.zeros((5,) * 5)).shape
    (126,)
    """
    size = int(np.prod(shape))
    numbers = np.arange(1, size + 1).reshape(shape)
    # A graph on the entries and their negatives, which links each to its images.
    graph = scipy.sparse.eye(2 * size, format="csr")
    for symmetry in symmetries:
        if not isinstance(symmetry, Relabelling):
            raise TypeError(f"Each symmetry must be a bell.Relabelling, got {symmetry!r}.")
        if polytope.marginals and not _fixes_index_zero(symmetry, numbers):
            raise ValueError(f"With marginals, index 0 must keep its place and sign: {symmetry}.")
        image = symmetry(numbers).ravel()
        image = np.r_[image, -image]
        targets = np.abs(image) - 1 + size * (image < 0)
        links = np.ones(2 * size), (np.arange(2 * size), targets)
        graph = graph + scipy.sparse.csr_matrix(links, graph.shape)
    plus, minus = connected_components(graph, directed=False)[1].reshape(2, *shape)
    return fw.lmo.Subspace.from_orbits(polytope, np.minimum(plus, minus), np.sign(minus - plus))


def _fixes_index_zero(symmetry: Relabelling, numbers: np.ndarray) -> bool:
    corner = symmetry(numbers).flat[0] == 1
    return corner and (symmetry.signs is None or all(flips[0] == 1 for flips in symmetry.signs))
