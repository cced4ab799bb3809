"""Set-up shared by the tests and the doctests."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw

jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent / ".cache" / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
# `make test-defaults` leaves JAX as users have it: in float32, with XLA's optimisations on.
if not os.environ.get("JAXFW_JAX_DEFAULTS"):
    jax.config.update("jax_enable_x64", True)
    # The tests are small, so compiling them costs far more than running them.
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it does not know
        QUICK = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ["XLA_FLAGS"] = f"{QUICK} {os.environ.get('XLA_FLAGS', '')}"


# Each example in these modules compiles a large solve, of a kind that the quick tests run too.
SLOW_EXAMPLES = "applications/ constrained/ dc integer/ intersection/ layers stochastic/"


def pytest_itemcollected(item):
    if item.nodeid.startswith(tuple(f"jaxfw/{name}" for name in SLOW_EXAMPLES.split())):
        item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, fw=fw)


@pytest.fixture(autouse=True, scope="module")
def _release_executables():
    """A process that keeps thousands of executables runs out of memory mappings."""
    yield
    jax.clear_caches()


@pytest.fixture
def data_dir():
    """The folder of public problems, which the project does not ship."""
    if not os.environ.get("JAXFW_DATA"):
        pytest.skip("set JAXFW_DATA to the folder of public problems")
    return Path(os.environ["JAXFW_DATA"])
