import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oblivious as jo
from jax_oblivious._kernels import pairwise_median
from tests.properties import arrays, given, settings, st

ENTRIES = st.one_of(
    st.floats(width=32, allow_subnormal=False).filter(lambda x: not 0 < abs(x) < 1e-20),
    st.integers(-3, 3).map(float),
    st.just(np.nan),
)


def brute_force(a, b):
    a, b = a[~np.isnan(a), None], b[~np.isnan(b)]
    if not a.size or not b.size:
        return np.nan
    with np.errstate(all="ignore"):
        ordered = np.sort(np.where(a == b, 0, a - b), axis=None).astype(np.float64)
    lower, upper = ordered[(ordered.size - 1) // 2], ordered[ordered.size // 2]
    return np.float32(0 if lower == -upper else (lower + upper) / 2)


@settings(max_examples=150)
@given(arrays(np.float32, (12, 3), elements=ENTRIES), arrays(np.float32, (7, 3), elements=ENTRIES))
def test_equals_brute_force_with_ties_infinities_and_missing_entries(a, b):
    expected = [brute_force(a[:, j], b[:, j]) for j in range(3)]
    np.testing.assert_array_equal(jo.pairwise_median(a, b, nan_policy="omit"), expected)
    on_accelerators = jax.jit(pairwise_median.medians_at_once)(a.T, b.T)
    np.testing.assert_array_equal(np.where(np.isnan(expected), np.nan, on_accelerators), expected)


@pytest.mark.parametrize("form", [pairwise_median.medians_in_turn, pairwise_median.medians_at_once])
def test_both_platform_forms_agree_with_pragmastat(form):
    import pragmastat

    rng = np.random.default_rng(0)
    a, b = rng.standard_cauchy((9, 300)).astype("f"), rng.exponential(size=(9, 501)).astype("f")
    expected = [
        pragmastat.shift(x.astype(float), y.astype(float)) for x, y in zip(a, b, strict=True)
    ]
    np.testing.assert_allclose(jax.jit(form)(a, b), expected, atol=1e-6)


@pytest.mark.parametrize("levels", [2, 7, 10**6])
def test_the_coarse_table_never_loses_the_median(levels):
    """Whatever the columns' lengths, with ties, and with clusters that make the table's steps."""
    rng = np.random.default_rng(levels)
    a, b = (
        np.float32(
            rng.integers(levels, size=(270, 200)) + 3 * levels * rng.integers(2, size=(270, 200))
        )
        for _ in "ab"
    )
    for x in (a, b):
        x[np.arange(270)[:, None] >= np.geomspace(1, 270, 200)[rng.permutation(200)]] = np.nan
    expected = [brute_force(x, y) for x, y in zip(a.T, b.T, strict=True)]
    np.testing.assert_array_equal(jo.pairwise_median(a, b, nan_policy="omit"), expected)


@pytest.mark.parametrize("form", [pairwise_median.medians_in_turn, pairwise_median.medians_at_once])
def test_pair_counts_past_two_to_the_31(form):
    median = jax.jit(lambda a, b: form(a[None], b[None])[0])
    # i - j for i < 28,000 and j < 108,000 is symmetric about -40,000.
    a, b = np.arange(28_000, dtype="f"), np.arange(108_000, dtype="f")
    assert median(a, b) == -40_000
    # Exactly half of the pairs are 0 and half are 1; one entry then tips the balance.
    a, b = np.repeat(np.float32([0, 1]), 14_000), np.zeros(108_000, "f")
    assert median(a, b) == 0.5
    a[0] = 1
    assert median(a, b) == 1


def test_nan_policies():
    a, b = jnp.array([[1.0, 1.0], [jnp.nan, 3.0]]), jnp.zeros((1, 2))
    np.testing.assert_array_equal(jo.pairwise_median(a, b), [np.nan, 2])
    np.testing.assert_array_equal(jo.pairwise_median(a, b, nan_policy="omit"), [1, 2])
    with pytest.raises(ValueError, match="contains NaN"):
        jo.pairwise_median(a, b, nan_policy="raise")


def test_integers_do_not_wrap():
    assert jo.pairwise_median(np.uint8([1]), np.uint8([3])) == -2
    assert jo.pairwise_median(np.int64([2**40]), np.int64([0])) == 2.0**40


@pytest.mark.parametrize(
    "form",
    [
        pairwise_median.quantiles_by_counting,
        pairwise_median.quantiles_by_searching,
        pairwise_median.quantiles_by_sorting,
    ],
)
@pytest.mark.parametrize(("m", "n"), [(6, 6), (16, 16), (3, 7), (1, 4)])
@pytest.mark.parametrize("ties", [False, True])
def test_both_forms_of_the_quantile_medians(form, m, n, ties):
    x = np.random.default_rng(0).standard_cauchy((m + n, 50)).astype("f")
    a, b = (np.sort(part, axis=0) for part in np.split(x.round() if ties else x, [m]))
    expected = np.sort((a[:, None] - b[None]).reshape(m * n, 50), axis=0)[(m * n - 1) // 2]
    np.testing.assert_allclose(jax.jit(form)(a, b), expected, atol=1e-5)


@pytest.mark.parametrize("form", [pairwise_median.medians_in_turn, pairwise_median.medians_at_once])
def test_every_form_keeps_64_bits(form):
    a, b = 1 + 1e-12 * np.random.default_rng(0).normal(size=(2, 3, 21))
    with jax.enable_x64():
        found = jax.jit(form)(a, b)
    np.testing.assert_array_equal(found, np.median(a[:, :, None] - b[:, None], (1, 2)))
