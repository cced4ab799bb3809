"""How much noise does Bell nonlocality survive? Three published values, and a family between.

Two parties share a singlet and measure it along some axes. Below the critical visibility a local
model explains the outcomes; above it, they violate a Bell inequality.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfw as fw
from jaxfw.applications import bell

jax.config.update("jax_enable_x64", True)

singlet = np.array([0, 1, -1, 0]) / np.sqrt(2)


def axes(polar, azimuth):
    return np.c_[np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]


def umbrella(opening):
    """The z axis and five axes around it. At arctan 2 they point at an icosahedron's corners."""
    return axes(np.r_[0, [opening] * 5], 2 * np.pi * np.arange(6) / 5)


# A repeated setting changes no threshold, and lets CHSH share the solve compiled for six settings.
right_angle = np.tile([0, np.pi / 2], 3)
chsh = [axes(right_angle, 0), axes(right_angle + np.pi / 4, 0)]
for name, settings, published in [
    ("CHSH", chsh, 2**-0.5),
    ("icosahedron", [umbrella(np.arctan(2))] * 2, 0.7783914),
]:
    result = bell.threshold(bell.correlations(singlet, settings), tol=1e-6)
    print(f"{name}: published {published:.7f}, found {result}")
    assert result.proven
    assert result.lower - 1e-7 <= published <= result.upper + 1e-7

# Five parties with five settings: their symmetry leaves 126 of the 3,125 entries.
p = 0.23 * np.cos(np.pi * np.indices((5,) * 5).sum(0) / 5)
lmo = bell.symmetric_subspace(bell.LocalPolytope(), p.shape, bell.party_exchanges(5))
solution = fw.minimize(
    lambda y: jnp.sum((lmo.inflate(y) - p) ** 2) / 2,
    lmo,
    lmo.deflate(p),
    method=fw.methods.BlendedPairwise(lazy=True),
    tol=1e-9,
    max_steps=100_000,
).check()
print(f"five parties, half the squared distance: published 0.009274214, found {solution}")
assert abs(solution.value - 9.274214e-3) < 2e-9

degrees = np.arange(10, 91, 2)
family = [
    bell.threshold(bell.correlations(singlet, [umbrella(opening)] * 2))
    for opening in np.radians(degrees)
]
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.fill_between(degrees, 0.7, [bounds.lower for bounds in family], label="local model")
left.fill_between(degrees, [bounds.upper for bounds in family], 1, label="violated inequality")
left.plot(np.degrees(np.arctan(2)), result.upper, "k*", markersize=12, label="icosahedron")
left.set(
    xlabel="opening of the six axes, degrees", ylabel="visibility", xlim=(10, 90), ylim=(0.7, 1)
)
left.legend()
figure.colorbar(right.imshow(result.inequality, cmap="RdBu", vmin=-1, vmax=1))
right.set(xlabel="Bob's setting", ylabel="Alice's setting")
right.set_title(f"icosahedral inequality, local bound {result.local_bound:.3g}")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/bell_threshold.png")
