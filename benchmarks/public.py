"""Readers for public problems with published optima. The files stay with their publishers."""

from pathlib import Path

import numpy as np
from scipy.io import loadmat


def maros_meszaros(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """P and q of ½xᵀPx + qᵀx over the simplex."""
    data = loadmat(folder / "qp" / f"{name}.mat")
    return data["P"].toarray().astype(float), data["q"].ravel().astype(float)


def video(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """A and b of Joulin and Tang's co-localisation problem; each row of b has its own simplex."""
    data = loadmat(folder / "qp" / "aeroplane_data_small.mat")
    return data["A"], data["b"].reshape(33, 20)


def portfolio(folder: Path, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean returns and the covariance of a portfolio in Beasley's OR-Library."""
    numbers = np.array((folder / "portfolio" / f"port{number}.txt").read_text().split(), float)
    n = int(numbers[0])
    mean, deviation = numbers[1 : 1 + 2 * n].reshape(n, 2).T
    i, j, entries = numbers[1 + 2 * n :].reshape(-1, 3).T
    i, j, correlation = i.astype(int) - 1, j.astype(int) - 1, np.zeros((n, n))
    correlation[i, j] = correlation[j, i] = entries
    return mean, correlation * np.outer(deviation, deviation)


def frontier(folder: Path, number: int) -> tuple[np.ndarray, np.ndarray]:
    """Its published efficient frontier: rising returns, and their variances."""
    returns, variances = np.loadtxt(folder / "portfolio" / f"portef{number}.txt")[::-1].T
    return returns, variances
