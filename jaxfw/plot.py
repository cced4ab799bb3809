"""Pictures of runs that were made with `history=True`. They need the `plot` extra."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfw._base import checks
from jaxfw._base.outcome import require_concrete
from jaxfw._core.history import History
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw._solve.solution import Solution

__all__ = ["convergence", "path"]

Runs = Solution | Mapping[str, Solution] | list[Solution] | tuple[Solution, ...]

_DIRECTIONS = 720
_GRID = 120


def convergence(runs: Runs, against: str = "steps", axes: Any = None) -> Any:
    """Draw the gap and the value of each run, and return the Matplotlib figure.

    Args:
        runs: A solution, a batch of them from `vmap`, a list, or a dict from labels to solutions.
        against: "steps" or "oracle_calls".
        axes: Two Matplotlib axes to draw in, for the gap and the value; by default new ones.

    >>> method = fw.methods.FrankWolfe()
    >>> run = fw.minimize(lambda x: x @ x, fw.lmo.Simplex(), [1, 0], method=method, history=True)
    >>> [ax.get_ylabel() for ax in fw.plot.convergence(run).axes]
    ['Frank-Wolfe gap', 'value']
    """
    if against not in ("steps", "oracle_calls"):
        raise ValueError(f'against must be "steps" or "oracle_calls", got {against!r}.')
    labelled = _labelled(runs)
    gaps, values = _subplots(2, width=9) if axes is None else axes
    for label, run in labelled:
        history = _recorded(run)
        count, marker = getattr(history, against), "." if len(history.gap) <= 50 else None
        # A logarithmic axis has no place for 0, so such a gap is drawn at the tolerance.
        gap = np.where(history.gap > 0, history.gap, float(run.tolerance) or np.nan)
        gaps.plot(count, gap, marker=marker, label=label)
        values.plot(count, history.value, marker=marker, label=label)
    gaps.set(yscale="log", ylabel="Frank-Wolfe gap", xlabel=against.replace("_", " "))
    values.set(ylabel="value", xlabel=against.replace("_", " "))
    values.legend()
    return gaps.figure


def path(runs: Runs, fun: Callable[[Tree], Any] | None = None, ax: Any = None) -> Any:
    """Draw the iterates of each run over its region, and return the Matplotlib figure.

    The variable has two real entries, or three in a flat region such as a simplex, which is then
    drawn in its own plane. The outline comes from the first run's oracle.

    Args:
        runs: As for `convergence`.
        fun: `fun(x)`, whose level sets are drawn.
        ax: The Matplotlib axes to draw in; by default new ones.

    >>> method = fw.methods.FrankWolfe()
    >>> run = fw.minimize(lambda x: x @ x, fw.lmo.Simplex(), [1, 0, 0], method=method, history=True)
    >>> len(fw.plot.path(run).axes[0].patches)
    1
    """
    labelled = _labelled(runs)
    lmo, like = labelled[0][1].lmo, labelled[0][1].x
    for _, run in labelled:
        if tree.size(run.x) not in (2, 3) or jnp.iscomplexobj(tree.ravel(run.x)):
            raise ValueError(
                "path draws a variable of two or three real entries, but this one has "
                f"{checks.describe(run.x)} and dtype {tree.common_dtype(run.x)}. "
                "Use fw.plot.convergence."
            )
    vertices = _vertices(lmo, like)
    origin, basis = _plane(vertices)
    outline = _in_order((vertices - origin) @ basis.T)

    ax = _subplots(1, width=5) if ax is None else ax
    ax.fill(*outline.T, facecolor="0.95", edgecolor="0.3", zorder=0)
    if fun is not None:
        grid = np.stack(np.meshgrid(*np.linspace(outline.min(0), outline.max(0), _GRID).T), -1)
        points = jnp.asarray(origin + grid.reshape(-1, 2) @ basis)
        heights = np.asarray(jax.vmap(lambda point: fun(tree.unravel(point, like)))(points))
        levels = np.unique(np.quantile(heights[np.isfinite(heights)], np.linspace(0, 1, 14) ** 2))
        surface = np.ma.masked_invalid(heights.reshape(_GRID, _GRID))
        contours = ax.contour(*np.moveaxis(grid, -1, 0), surface, levels, colors="0.75", zorder=1)
        contours.set_clip_path(ax.patches[-1])
    for label, run in labelled:
        iterates = (np.asarray(jax.vmap(tree.ravel)(_recorded(run).x)) - origin) @ basis.T
        (line,) = ax.plot(*iterates.T, marker=".", linewidth=1, label=label)
        ax.scatter(*iterates[-1], marker="*", s=150, color=line.get_color(), zorder=3)
    ax.use_sticky_edges = False
    ax.set_aspect("equal")
    if tree.size(like) == 3:
        ax.set_axis_off()
    ax.legend()
    return ax.figure


def _subplots(count: int, width: float) -> Any:
    pyplot = checks.import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(1, count, figsize=(width, 4), layout="constrained")[1]


def _labelled(runs: Runs) -> list[tuple[str, Solution]]:
    """One label for each single run."""
    if isinstance(runs, Mapping):
        pairs: list[tuple[Any, Solution]] = list(runs.items())
    else:
        pairs = [(None, run) for run in (runs if isinstance(runs, list | tuple) else [runs])]
    if not pairs or not all(isinstance(run, Solution) for _, run in pairs):
        raise TypeError("runs must be a Solution, or a nonempty list or dict of them.")
    singles = []
    for label, run in pairs:
        require_concrete(run, "fw.plot")
        if run.history is None:
            raise ValueError("This solution has no history. Solve with history=True.")
        name = run.method if label is None else str(label)
        for index in np.ndindex(run.status.shape):
            single = tree.take(run, index) if index else run
            singles.append((f"{name} {list(index)}" if index else name, single))
    return singles


def _recorded(run: Solution) -> History:
    history = jax.device_get(run.history)
    return jax.tree.map(lambda column: column[: history.size] if column.ndim else column, history)


def _vertices(lmo: Any, like: Tree) -> np.ndarray:
    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, tree.size(like)))
    found = jax.lax.map(lambda g: tree.ravel(lmo.argmin(tree.unravel(g, like))), directions)
    if not np.isfinite(found).all():
        raise ValueError(
            "path needs the region's vertices, which are unknown for an intersection or an oracle "
            "that fails. Use fw.plot.convergence."
        )
    return np.unique(np.asarray(found, float), axis=0)


def _plane(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An origin and two orthonormal rows that span the region's plane."""
    if vertices.shape[1] == 2:
        return np.zeros(2), np.eye(2)
    origin = vertices.mean(0)
    _, spread, rows = np.linalg.svd(vertices - origin)
    if len(spread) == 3 and spread[2] > 1e-4 * spread[0]:
        raise ValueError(
            "path draws flat regions, and this one has three dimensions. Use fw.plot.convergence."
        )
    # Turned so that the last entry of x grows upwards.
    up = rows[:2, 2] if np.abs(rows[:2, 2]).max() > 1e-6 else np.array([0.0, 1.0])
    return origin, np.array([[up[1], -up[0]], up]) @ rows[:2] / np.linalg.norm(up)


def _in_order(points: np.ndarray) -> np.ndarray:
    """Around the boundary, on which all vertices of a convex region lie."""
    across, up = (points - points.mean(0)).T
    return points[np.argsort(np.arctan2(up, across))]
