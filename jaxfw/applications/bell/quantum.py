"""Correlation tensors by Born's rule."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_SLACK = 1e-5


def correlations(state: Any, measurements: Sequence[Any], *, marginals: bool = False) -> np.ndarray:
    """The tensor p[x₁, …, x_N] = tr(ρ · A¹ₓ₁ ⊗ … ⊗ Aᴺₓ_N).

    Args:
        state: A unit vector or a density matrix, with the parties in the order of `np.kron`.
        measurements: For each party, its m observables: Hermitian matrices of shape (m, d, d)
            with eigenvalues in [−1, 1], or for a qubit Bloch vectors of shape (m, 3).
        marginals: Put the identity before each party's observables.

    >>> singlet = np.array([0, 1, -1, 0]) / np.sqrt(2)
    >>> correlations(singlet, [[[0, 0, 1]], [[0, 0, 1], [0.8, 0, 0.6]]])
    array([[-1. , -0.6]])
    """
    parties = [_observables(party, marginals) for party in measurements]
    dimensions = [party.shape[1] for party in parties]
    tensor = _density_matrix(state, math.prod(dimensions)).reshape(dimensions * 2)
    for done, party in enumerate(parties):
        tensor = np.tensordot(tensor, party, ((0, len(parties) - done), (2, 1)))
    return tensor.real


def _observables(party: Any, marginals: bool) -> np.ndarray:
    party = np.asarray(party)
    if party.ndim == 2 and party.shape[1] == 3:
        party = np.tensordot(party, _PAULI, 1)
    if party.ndim != 3 or party.shape[1] != party.shape[2] or party.size == 0:
        raise ValueError(
            "measurements needs an array for each party, of shape (m, d, d) or (m, 3), but one "
            f"has shape {party.shape}."
        )
    if not _is_hermitian(party) or np.abs(np.linalg.eigvalsh(party)).max() > 1 + _SLACK:
        raise ValueError(
            "An observable must be Hermitian with eigenvalues in [-1, 1], and a Bloch vector real "
            "with length at most 1. Normalise the measurements."
        )
    return np.concatenate([np.eye(party.shape[1])[None], party]) if marginals else party


def _density_matrix(state: Any, dimension: int) -> np.ndarray:
    state = np.asarray(state)
    if state.shape not in ((dimension,), (dimension, dimension)):
        raise ValueError(
            f"The measurements act on {dimension} dimensions, so state must be a vector or a "
            f"square matrix of that size, got shape {state.shape}."
        )
    positive = state.ndim == 1 or (_is_hermitian(state) and np.linalg.eigvalsh(state)[0] > -_SLACK)
    rho = np.outer(state, state.conj()) if state.ndim == 1 else state
    if not (positive and abs(np.trace(rho) - 1) <= _SLACK):
        raise ValueError(
            "state must be a unit vector, or a positive semidefinite matrix of trace 1. "
            "Normalise it."
        )
    return rho


def _is_hermitian(matrices: np.ndarray) -> bool:
    return bool(np.abs(matrices - matrices.conj().swapaxes(-1, -2)).max() <= _SLACK)
