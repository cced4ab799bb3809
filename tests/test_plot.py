"""What `fw.plot` draws, read back from the axes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw

plt = pytest.importorskip("matplotlib.pyplot")
TARGET = np.array([0.5, 0.6, -0.1])


def distance(x, target):
    return jnp.sum((x - target[: len(x)]) ** 2)


def solve(lmo, x0, steps=6, history=True):
    method = fw.methods.FrankWolfe(fw.steps.OpenLoop())
    return fw.minimize(
        distance, lmo, x0, (TARGET,), method=method, tol=0, max_steps=steps, history=history
    )


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def area(corners):
    x, y = corners.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


@pytest.mark.parametrize("against", ["steps", "oracle_calls"])
def test_convergence_draws_each_run_without_padding(against):
    runs = {
        "short": solve(fw.lmo.Simplex(), [0, 0, 1], 3),
        9: solve(fw.lmo.Simplex(), [0, 0, 1], 9),
    }
    gaps, values = fw.plot.convergence(runs, against).axes
    assert [line.get_label() for line in gaps.lines] == ["short", "9"]
    assert gaps.get_yscale() == "log"
    for run, gap, value in zip(runs.values(), gaps.lines, values.lines, strict=True):
        counts = np.arange(run.steps + 1)
        if against == "oracle_calls":  # one at the start, and one for the verdict
            counts = [*(counts[:-1] + 1), run.steps + 2]
        np.testing.assert_array_equal(gap.get_xdata(), counts)
        assert (gap.get_ydata()[-1], value.get_ydata()[-1]) == (run.gap, run.value)


def test_a_batch_is_drawn_member_by_member_into_given_axes():
    members = [solve(fw.lmo.Simplex(), [0, 0, 1], steps) for steps in (2, 5)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
    figure, axes = plt.subplots(2)
    assert fw.plot.convergence(batch, axes=axes) is figure
    drawn = {line.get_label(): len(line.get_xdata()) for line in axes[0].lines}
    assert drawn == {"FrankWolfe [0]": 3, "FrankWolfe [1]": 6}


def test_path_draws_a_region_of_the_plane_as_it_is():
    run = solve(fw.lmo.L2Ball(0.5), [-0.5, 0])
    (ax,) = fw.plot.path(run, lambda x: distance(x, TARGET)).axes
    assert area(ax.patches[0].get_xy()) == pytest.approx(np.pi / 4, rel=1e-3)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), run.history.x[: run.history.size])


def test_path_draws_a_simplex_in_its_plane_without_distortion():
    run = solve(fw.lmo.Simplex(), [0, 0, 1])
    (ax,) = fw.plot.path([run], lambda x: -jnp.log(x).sum()).axes
    assert area(ax.patches[0].get_xy()) == pytest.approx(np.sqrt(3) / 2)
    moves = (np.diff(path, axis=0) for path in (ax.lines[0].get_xydata(), run.history.x[:7]))
    np.testing.assert_allclose(*(np.linalg.norm(move, axis=1) for move in moves))


def test_mistakes_name_their_remedy():
    run = solve(fw.lmo.Simplex(), [0, 0, 1])
    with pytest.raises(ValueError, match="history=True"):
        fw.plot.convergence(solve(fw.lmo.Simplex(), [0, 0, 1], history=False))
    with pytest.raises(ValueError, match="oracle_calls"):
        fw.plot.convergence(run, "seconds")
    with pytest.raises(TypeError, match="Solution"):
        fw.plot.convergence(run.history)
    with pytest.raises(ValueError, match="needs the region's vertices"):
        fw.plot.path(solve(fw.lmo.Custom(lambda g: g * np.nan), [0, 1]))
    with pytest.raises(ValueError, match="three dimensions"):
        fw.plot.path(solve(fw.lmo.L1Ball(), [0, 0, 1]))
    with pytest.raises(ValueError, match="two or three real entries"):
        fw.plot.path(solve(fw.lmo.Simplex(), [1]))
