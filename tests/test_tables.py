"""DataFrames and Series as the data of the problem forms and the applications."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfw as fw
from jaxfw.applications import explain, herding, traffic, vanishing

ANGLES = np.linspace(0, 6, 40)
TABLE = pd.DataFrame({"x": np.cos(ANGLES), "y": np.sin(ANGLES), "late": ANGLES > 3})
MATRIX = TABLE.to_numpy(float)
KEY = jax.random.key(0)


def loss(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def test_batches_are_drawn_from_the_rows_of_a_table():
    data = TABLE, pd.Series(MATRIX @ [0.3, 0.7, 0.0])
    run = fw.stochastic.minimize(loss, fw.lmo.Simplex(), np.zeros(3), data, key=KEY, tol=1e-3)
    np.testing.assert_allclose(run.check().x, [0.3, 0.7, 0], atol=0.02)
    with pytest.raises(TypeError, match="DataFrame with text"):
        fw.stochastic.minimize(loss, fw.lmo.Simplex(), np.zeros(3), TABLE.assign(n="a"), key=KEY)


@pytest.mark.slow
def test_columns_mark_and_bound_the_integer_entries():
    table = pd.DataFrame({"whole": [True, False, True], "most": [9, 9, 1]}, list("abc"))
    table = table.convert_dtypes()
    result = fw.integer.minimize(
        lambda x: jnp.sum((x - 2.6) ** 2),
        fw.lmo.Box(0, 5),
        np.zeros(3),
        integer=table.whole,
        bounds=(None, table.most),
    )
    np.testing.assert_allclose(result.check().x, [3, 2.6, 1], atol=1e-3)


@pytest.mark.slow
def test_points_may_be_a_table():
    values = vanishing.fit(TABLE, max_degree=2).evaluate(TABLE)
    np.testing.assert_allclose(values, vanishing.fit(MATRIX, max_degree=2).evaluate(MATRIX))

    def kernel(a, b):
        return jnp.exp(-jnp.sum((a - b) ** 2))

    found, expected = (herding.herd(points, kernel, 4) for points in (TABLE, MATRIX))
    np.testing.assert_allclose(found.weights, expected.weights)


def test_an_input_may_be_a_row_of_a_table():
    row, mask = TABLE.iloc[-1], pd.Series([True, False, False])
    found = explain.distortion(jnp.sum, row, mask, key=KEY, mean=TABLE.iloc[0], std=0)
    assert found == explain.distortion(
        jnp.sum, MATRIX[-1], [1, 0, 0], key=KEY, mean=MATRIX[0], std=0
    )


def test_a_network_may_come_from_tables():
    links = pd.DataFrame({"tails": [0, 1], "heads": [1, 0], "capacity": 2, "free_flow_time": 1.5})
    demand = pd.DataFrame([[0, 2.5], [1, 0]]).convert_dtypes()
    network = traffic.Network(**links.convert_dtypes(), demand=demand)
    assert network.demand.toarray().tolist() == [[0, 2.5], [1, 0]]
    assert network.tails.tolist() == [0, 1]
