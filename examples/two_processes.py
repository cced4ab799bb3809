"""One ℓ1-constrained logistic regression in two processes, each of which holds half of the data.

Run without arguments, the script starts two copies of itself, which meet at 127.0.0.1. On a
cluster, start it once on each machine with `--cluster`:

    srun -N 4 python examples/two_processes.py --cluster
    mpirun -n 4 python examples/two_processes.py --cluster

Without Slurm or Open MPI, give `jax.distributed.initialize` the coordinator's address, the number
of processes and each one's index. JAX's CPU collectives use the address of the machine's own name.
"""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxfw as fw

jax.config.update("jax_enable_x64", True)

PROCESSES, ROWS, FEATURES, RADIUS, TOL = 2, 4000, 60, 4.0, 1e-8
PATIENCE = 300  # seconds


def share_of(process):
    """What one process would read from its own disk."""
    rng = np.random.default_rng(process)
    X = rng.normal(size=(ROWS, FEATURES))
    return X, np.sign(X[:, :5].sum(1) + rng.logistic(size=ROWS))


def loss(w, X, y):
    return jnp.mean(jax.nn.softplus(-y * (X @ w)))


def solve():
    """The part that is the same on a cluster. Every process runs it, and gets the same solution."""
    mesh = jax.make_mesh((jax.device_count(),), ("data",))
    by_rows = NamedSharding(mesh, PartitionSpec("data"))
    data = jax.make_array_from_process_local_data(by_rows, share_of(jax.process_index()))
    ball = fw.lmo.L1Ball(RADIUS)
    with jax.set_mesh(mesh):
        solution = fw.minimize(loss, ball, jnp.zeros(FEATURES), data, tol=TOL, history=True)
    return jax.device_get(solution).check()


def report(solution):
    shares = map(share_of, range(jax.process_count()))
    X, y = map(np.concatenate, zip(*shares, strict=True))
    grad = -X.T @ (y / (1 + np.exp(y * (X @ solution.x)))) / len(y)
    gap = grad @ solution.x + RADIUS * np.abs(grad).max()
    print(f"{jax.process_count()} processes with {ROWS} rows each: {solution}")
    print(f"NumPy on all rows finds the gap {gap:.2g} and features {np.flatnonzero(solution.x)}")
    assert gap <= TOL
    assert np.abs(solution.x).sum() <= RADIUS * (1 + 1e-12)

    fw.plot.convergence({f"{jax.process_count()} processes": solution})
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/two_processes.png")


def work(**cluster):
    jax.distributed.initialize(**cluster)
    solution = solve()
    if jax.process_index() == 0:
        report(solution)
    jax.distributed.shutdown()


def launch():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    # A proxy would send the workers' traffic away from this machine.
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment["JAX_PLATFORMS"] = "cpu"
    workers = [
        subprocess.Popen([sys.executable, __file__, address, str(index)], env=environment)
        for index in range(PROCESSES)
    ]
    deadline = time.monotonic() + PATIENCE
    try:
        for worker in workers:
            assert worker.wait(deadline - time.monotonic()) == 0
    finally:
        for worker in workers:
            worker.kill()


match sys.argv[1:]:
    case []:
        launch()
    case ["--cluster"]:
        work()
    case [address, index]:
        work(
            coordinator_address=address,
            coordinator_bind_address=address,
            num_processes=PROCESSES,
            process_id=int(index),
            cluster_detection_method="deactivate",
            initialization_timeout=PATIENCE,
        )
    case _:
        sys.exit(__doc__)
