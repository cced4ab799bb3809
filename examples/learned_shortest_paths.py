"""Learn the edge costs of a shortest-path problem from the paths alone.

Each map is a grid of coloured terrain, and a traveller crosses it by the cheapest route. A small
network turns colours into costs. It never sees a cost: it is trained through the shortest-path
oracle, with the Fenchel-Young loss of a perturbed argmax, to choose the traveller's routes.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxfw as fw

SIDE, STEPS, BATCH = 8, 200, 16
TERRAIN = {  # colour and cost
    "road": ((0.85, 0.80, 0.65), 1.0),
    "grass": ((0.50, 0.75, 0.35), 2.0),
    "forest": ((0.10, 0.40, 0.20), 4.0),
    "water": ((0.25, 0.50, 0.85), 8.0),
}
COLOURS, COSTS = map(np.array, zip(*TERRAIN.values(), strict=True))

# A move goes right, down or diagonally, and costs its length times the cell that it enters.
cells = np.arange(SIDE**2).reshape(SIDE, SIDE)
moves = [(cells[: SIDE - i, : SIDE - j], cells[i:, j:]) for i, j in ((0, 1), (1, 0), (1, 1))]
edges = np.concatenate([np.c_[tails.ravel(), heads.ravel()] for tails, heads in moves])
lengths = np.where(edges[:, 1] - edges[:, 0] == SIDE + 1, 2**0.5, 1)
paths = fw.lmo.ShortestPath(edges, source=0, target=SIDE**2 - 1)
layer = fw.layers.PerturbedArgmax(paths, sigma=1.0, samples=5)


def edge_costs(cell_costs):
    return cell_costs[:, edges[:, 1]] * lengths


def draw_maps(rng, count):
    kinds = rng.integers(len(TERRAIN), size=(count, SIDE**2))
    colours = COLOURS[kinds] + 0.04 * rng.normal(size=(*kinds.shape, 3))
    return jnp.asarray(colours.clip(0, 1)), edge_costs(COSTS[kinds])


def network(params, colours):
    return jax.nn.softplus(
        jnp.tanh((colours - 0.5) @ params["in"] + params["bias"]) @ params["out"]
    )


def loss(params, colours, routes, key):
    def one_map(costs, route, key):
        return fw.layers.fenchel_young_loss(layer, -costs, route, key)

    costs = edge_costs(network(params, colours))
    return jax.vmap(one_map)(costs, routes, jax.random.split(key, len(routes))).mean()


@jax.jit
def train(params, state, colours, routes, key):
    updates, state = optimizer.update(jax.grad(loss)(params, colours, routes, key), state)
    return optax.apply_updates(params, updates), state


@jax.jit
def test(params):
    """The routes chosen on unseen maps, and by how many percent they cost more than the best."""
    chosen = jax.vmap(paths.argmin)(edge_costs(network(params, test_colours)))
    return chosen, 100 * jnp.mean((test_costs * chosen).sum(1) / (test_costs * best).sum(1) - 1)


rng = np.random.default_rng(0)
(colours, costs), (test_colours, test_costs) = draw_maps(rng, 200), draw_maps(rng, 200)
routes, best = map(jax.jit(jax.vmap(paths.argmin)), (costs, test_costs))

params = {"in": rng.normal(size=(3, 16)), "bias": np.zeros(16), "out": rng.normal(size=16) / 10}
optimizer = optax.adam(0.05)
state, excess = optimizer.init(params), {0: test(params)[1]}
for step, key in enumerate(jax.random.split(jax.random.key(0), STEPS), 1):
    batch = rng.integers(len(routes), size=BATCH)
    params, state = train(params, state, colours[batch], routes[batch], key)
    if step % 10 == 0:
        chosen, excess[step] = test(params)

learned = network(params, COLOURS)
print(f"Excess cost on unseen maps: {excess[0]:.1f}% before training, {excess[STEPS]:.2f}% after")
print("terrain  true  learned (routes do not show the scale, so road is 1)")
for name, true, found in zip(TERRAIN, COSTS, learned / learned[0], strict=True):
    print(f"{name:8} {true:4.1f} {found:8.1f}")
assert excess[STEPS] < 1 < 10 < excess[0]
assert np.all(np.diff(learned) > 0)

figure, (curve, terrain, guess) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
curve.semilogy(list(excess), list(excess.values()))
curve.set(xlabel="training step", ylabel="excess cost of the route (%)", title="Unseen maps")
terrain.imshow(test_colours[0].reshape(SIDE, SIDE, 3))
terrain.set(title="A map and its best route", xticks=[], yticks=[])
figure.colorbar(guess.imshow(network(params, test_colours[0]).reshape(SIDE, SIDE), cmap="Greys"))
guess.set(title="Learned costs and their route", xticks=[], yticks=[])
for axes, route in ((terrain, best[0]), (guess, chosen[0])):
    rows, columns = np.divmod(np.unique(edges[np.asarray(route) > 0]), SIDE)
    axes.plot(columns, rows, "o-", color="crimson")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/learned_shortest_paths.png")
