"""Every form of the small linear algebra against NumPy's, in 64 bits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_oblivious._kernels import small_matrices

WHITENERS = [small_matrices.whiten_by_svd, small_matrices.whiten_by_gram_schmidt]
TIMES = np.linspace(0, 1, 200)
DESIGNS = {
    "raw units": np.random.default_rng(0).normal(size=(6, 200)) * np.logspace(-20, 20, 6)[:, None],
    "a polynomial": TIMES ** np.arange(6)[:, None],
    "far from the origin": 1e4 + np.random.default_rng(1).normal(size=(6, 200)),
}


@pytest.mark.parametrize("whiten", WHITENERS)
@pytest.mark.parametrize("name", DESIGNS)
def test_badly_conditioned_columns_become_orthonormal(whiten, name):
    columns = np.float32(DESIGNS[name])
    basis = jax.jit(whiten)(columns)
    whitened = np.asarray(basis.directions, float) @ columns
    np.testing.assert_allclose(whitened @ whitened.T, np.eye(6), atol=0.02)
    assert not basis.unfixed.any()


@pytest.mark.parametrize("whiten", WHITENERS)
def test_dependent_and_zero_columns_are_named_and_the_rest_still_give_least_squares(whiten):
    a, b, c, target = np.random.default_rng(0).normal(size=(4, 200))
    columns = np.float32([a, 0 * a, b, 30 * a - b / 7, c, c**2])
    basis = jax.jit(whiten)(columns)
    assert basis.unfixed.tolist() == [True] * 4 + [False] * 2
    assert np.any(basis.directions, axis=1).sum() == 4
    whitened, independent = np.asarray(basis.directions, float) @ columns, np.c_[a, b, c, c**2]
    expected = independent @ np.linalg.lstsq(independent, target)[0]
    np.testing.assert_allclose(whitened.T @ whitened @ target, expected, atol=1e-4)


@pytest.mark.parametrize("solve", [small_matrices.solve_on_a_cpu, small_matrices.solve_unrolled])
@pytest.mark.parametrize("size", [1, 5, 12])
def test_every_form_of_a_solve(solve, size):
    factor, sides = np.split(np.random.default_rng(0).normal(size=(size, 42)), [40], axis=1)
    matrix = factor @ factor.T
    found = jax.jit(solve)(np.float32(matrix), np.float32(sides))
    np.testing.assert_allclose(found, np.linalg.solve(matrix, sides), atol=1e-6)


def test_the_fused_product():
    a, b = np.split(np.random.default_rng(0).normal(size=(8, 9)).astype("f"), [3])
    found = small_matrices.product_fused(jnp.asarray(a), jnp.asarray(b.T))
    np.testing.assert_allclose(found, a @ b.T, atol=1e-5)
