"""Sparse matrices, against their dense forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

import jaxfw as fw
from jaxfw._base.sparse import as_sparse

rng = np.random.default_rng(0)
DENSE = rng.normal(size=(9, 14)) * (rng.random((9, 14)) < 0.4)
DENSE[:, 3] = 0
FORMS = [sp.csr_matrix, sp.csc_array, sp.coo_array, sp.lil_matrix, sp.dia_array, sp.dok_array]
FORMS += [sp.bsr_array, BCSR.fromdense, lambda a: BCOO.fromdense(a, nse=70)]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("by_columns", [False, True])
def test_products_and_columns(form, by_columns):
    X = as_sparse(form(DENSE), by_columns=by_columns)
    w, R, index = rng.normal(size=14), rng.normal(size=(2, 9)), jnp.array([13, 3, 0, 7])
    assert (X.shape, len(X), X.dtype) == ((9, 14), 9, np.float64)
    np.testing.assert_allclose(X.dot(w), DENSE @ w)
    np.testing.assert_allclose(X.T @ R.T, DENSE.T @ R.T)
    np.testing.assert_allclose(R @ X, R @ DENSE)
    np.testing.assert_allclose(jnp.asarray(R[0]) @ X, R[0] @ DENSE)
    np.testing.assert_allclose(X.sum(0), DENSE.sum(0))
    np.testing.assert_array_equal(X.take_columns(index).toarray(), DENSE[:, index])
    np.testing.assert_array_equal(X.T.take_rows(index).toarray(), DENSE.T[index])


def test_transformations():
    hessians = jax.jit(jax.vmap(jax.hessian(lambda w, X: jnp.exp(X @ w).sum()), (0, None)))
    W = rng.normal(size=(3, 14))
    np.testing.assert_allclose(hessians(W, as_sparse(sp.csr_array(DENSE))), hessians(W, DENSE))


def test_whole_numbers_no_entries_and_wrong_shapes():
    np.testing.assert_array_equal(as_sparse(sp.eye(2, dtype=bool)) @ np.array([0.5, 2]), [0.5, 2])
    np.testing.assert_array_equal(as_sparse(sp.csc_array((2, 3))) @ np.full(3, np.inf), [0, 0])
    with pytest.raises(ValueError, match="with 14 rows"):
        as_sparse(sp.csr_array(DENSE)) @ np.ones(9)


def test_columns_that_exceed_their_room_are_not_cut_short():
    dense = np.zeros((50, 100))
    dense[:, 0] = 1
    assert np.isnan(as_sparse(sp.coo_array(dense)).take_columns(jnp.arange(2)).sum())
    assert as_sparse(sp.csc_array(dense)).take_columns(jnp.arange(2)).sum() == 50


class Table:
    """Stands for a DataFrame or a Series."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return self.values


@pytest.mark.parametrize("form", [sp.csr_matrix, sp.coo_array, BCOO.fromdense, Table])
def test_quadratic_takes_users_types(form):
    A, b, x = DENSE[:, :9], rng.normal(size=9), rng.normal(size=9)
    value, grad = fw.Quadratic(form(A), Table(b)).value_and_grad(jnp.asarray(x))
    np.testing.assert_allclose(value, x @ A @ x / 2 + b @ x)
    np.testing.assert_allclose(grad, (A + A.T) @ x / 2 + b)


def test_quadratic_of_a_traced_sparse_matrix():
    A, x = DENSE[:, :9], rng.normal(size=9)
    value = jax.jit(lambda A: fw.Quadratic(A)(x))(BCOO.fromdense(A, nse=70))
    np.testing.assert_allclose(value, x @ A @ x / 2)
