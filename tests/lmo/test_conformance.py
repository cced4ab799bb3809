"""The one suite that every oracle passes."""

import jax
import numpy as np
import pytest

import jaxfw as fw
from jaxfw.lmo.abilities import Projection, supports
from jaxfw.testing import check_oracle
from tests.lmo.catalogue import ORACLES
from tests.lmo.judges import flat

every_oracle = pytest.mark.parametrize("case", ORACLES.values(), ids=ORACLES)


def single_precision(like):
    return jax.tree.map(lambda x: x.astype("complex64" if np.iscomplexobj(x) else "float32"), like)


# Second forms of an oracle whose first form stays among the quick tests.
VARIANTS = {
    "Box-tree",
    "ConvexHull-tree",
    "GroupBall-complex",
    "KSparse-complex",
    "L2Ball-axis",
    "LpBall-complex",
    "NuclearBall-large-complex",
    "Polytope-many-rows",
    "Polytope-sparse",
    "SampledNuclearBall-large-complex",
    "Simplex-tree",
    "UnitSimplex-axis",
    "UnitSimplex-radii",
}


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=name, marks=[pytest.mark.slow] * (name in VARIANTS))
        for name, case in ORACLES.items()
    ],
)
def test_contract(case):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        check_oracle(case.oracle, case.like, minimum=case.minimum)


@pytest.mark.slow
@every_oracle
def test_contract_in_single_precision(case):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        check_oracle(case.oracle, single_precision(case.like), minimum=case.minimum, seed=1)


@pytest.mark.slow
@every_oracle
def test_makes_no_nan_at_zero(case):
    with jax.debug_nans():
        vertex = case.oracle.argmin(case.like)
    assert np.isfinite(flat(vertex)).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, case in ORACLES.items() if not case.on_host])
def test_lowers_for_accelerators(name):
    oracle, like = ORACLES[name].oracle, single_precision(ORACLES[name].like)
    calls = [oracle.argmin, oracle.project] if supports(oracle, Projection) else [oracle.argmin]
    with jax.enable_x64(False):
        lowered = jax.export.export(
            jax.jit(lambda g: [call(g) for call in calls]), platforms=["cuda", "tpu"]
        )(like)
    assert "callback" not in lowered.mlir_module()


@every_oracle
def test_is_a_pytree_that_unflattens_around_placeholders(case):
    assert not callable(case.oracle)
    hollow = jax.tree.map(lambda _: object(), case.oracle)
    assert jax.tree.structure(hollow) == jax.tree.structure(case.oracle)


def test_catalogue_has_every_public_oracle():
    exported = (getattr(fw.lmo, name) for name in fw.lmo.__all__)
    oracles = {cls for cls in exported if isinstance(cls, type) and issubclass(cls, fw.lmo.Oracle)}
    tested = {type(case.oracle) for case in ORACLES.values()}
    assert oracles - tested == {fw.lmo.Oracle, fw.lmo.CompactOracle}
