import numpy as np
import pytest

from jaxfw._kernels.reductions import together


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("shape", [(), (7,), (3000,), (5, 4), (60, 50), (3, 40, 30)])
def test_joint_reductions_equal_numpy(shape, rough):
    a, b, c = np.random.default_rng(0).normal(size=(3, *shape))
    results = together([a], [b], [c], rough=rough)
    np.testing.assert_allclose(results, [a.sum(), b.max(), c.min()], rtol=1e-12)
