"""`estimate_shift` against the clairvoyant estimate, on odd numbers, and its statuses."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oblivious as jo
from benchmarks.estimators import shift_cases
from benchmarks.support.common import rms
from jax_oblivious._cluster.survey import Clusters
from jax_oblivious._shift import matching
from tests.helpers import KEY, contaminated, keys, norm
from tests.properties import arrays, given, st

ESTIMATORS = ["joint", "paper"]
MOVED, REFERENCE = contaminated(0, 400, 3), contaminated(1, 300, 3)
CLAIRVOYANT = MOVED[300:].mean(0) - REFERENCE[225:].mean(0)
FINE_LATTICE = shift_cases.Case(
    "fine-lattice",
    0.15,
    0,
    shift_cases.atoms(*range(20, 140, 20), collinear=True),
    *shift_cases.SKEWED,
)


def estimate(moved, reference, estimator="joint", alpha=0.25, key=KEY):
    return jo.estimate_shift(
        key, np.float32(moved), np.float32(reference), alpha, estimator=estimator
    )


@pytest.mark.parametrize("dim", [1, 40])
@pytest.mark.parametrize(
    "case", [c for c in (*shift_cases.CASES, FINE_LATTICE) if c.alpha >= 0.15], ids=lambda c: c.name
)
@pytest.mark.optimised
@pytest.mark.integration
def test_close_to_clairvoyant_with_an_honest_error_bar(case, dim):
    trials = 60 if dim == 1 else 12
    moved, reference, shift, clairvoyant = shift_cases.draw_trials(
        dataclasses.replace(case, rows=1024), dim, trials, 1
    )
    found = jax.vmap(lambda *args: jo.estimate_shift(*args, alpha=0.15))(
        keys(trials), moved, reference
    )
    error = rms(found.shift - shift)
    assert error <= (4 if case.name in ("near-pareto", "every-scale") else 2) * rms(
        clairvoyant - shift
    )
    assert np.mean(norm(found.shift - shift, 1) <= found.error) >= 0.9
    assert np.median(found.error) <= 5 * error


@pytest.mark.parametrize("estimator", ESTIMATORS)
class TestOddNumbers:
    """The samples have unequal sizes, and their clean rows come last."""

    @pytest.mark.parametrize(
        ("scale", "origin", "shift"),
        [(1, 0, 0), (1e-15, 0, 3), (1e15, 0, 3), (1, 1e4, 3), (1, 0, 1e4)],
    )
    def test_any_scale_origin_and_shift(self, estimator, scale, origin, shift):
        found = estimate(scale * (MOVED + origin + shift), scale * (REFERENCE + origin), estimator)
        assert found.status == jo.Status.OK
        assert norm(found.shift / scale - shift - CLAIRVOYANT) < (
            0.02 if estimator == "joint" else 0.2
        )
        assert norm(found.shift / scale - shift) < found.error / scale < 1

    @pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 3e38, -1e30, 1e12])
    def test_one_broken_entry_in_most_rows(self, estimator, value):
        moved, reference = (contaminated(seed, rows, 3, 1.0) for seed, rows in ((0, 400), (1, 300)))
        moved[:300, 1] = reference[:225, 1] = value
        assert norm(estimate(moved + 2, reference, estimator).shift - 2) < 0.4

    def test_no_observation_noise(self, estimator):
        found = estimate(
            contaminated(0, 400, 3, sigma=0) + 2, contaminated(1, 300, 3, sigma=0), estimator
        )
        np.testing.assert_allclose(found.shift, 2, atol=1e-4)
        assert found.status == jo.Status.OK

    @pytest.mark.parametrize("value", [0.0, 0.1, 7e3])
    def test_identical_rows(self, estimator, value):
        found = estimate(np.full((400, 3), 3 * value), np.full((300, 3), value), estimator)
        np.testing.assert_allclose(found.shift, 2 * value, rtol=1e-5)
        assert found.status == jo.Status.OK

    def test_heavy_ties_and_constant_columns(self, estimator):
        moved, reference = (np.round(x) * [1, 0, 0] + [0, 0, 5] for x in (MOVED, REFERENCE))
        assert norm(estimate(moved + 2, reference, estimator).shift - 2) < 0.3

    def test_no_usable_row(self, estimator):
        found = estimate(MOVED * np.nan, REFERENCE, estimator)
        assert (found.status, found.error, norm(found.shift)) == (
            jo.Status.NO_USABLE_ROWS,
            np.inf,
            0,
        )

    @given(moved=arrays(np.float32, (400, 3)), reference=arrays(np.float32, (300, 3)))
    def test_any_input_gives_a_finite_shift(self, estimator, moved, reference):
        found = estimate(moved, reference, estimator)
        assert np.isfinite(found.shift).all()
        assert np.isfinite(found.error) or found.status != jo.Status.OK

    @given(seed=st.integers(0, 99), exponent=st.integers(-40, 40), offset=st.floats(-100, 100))
    def test_equivariance_and_row_order(self, estimator, seed, exponent, offset):
        moved, key = contaminated(seed, 400, 3), jax.random.key(seed)
        found, scale = estimate(moved, REFERENCE, estimator, key=key), 2.0**exponent
        scaled = estimate(scale * moved, scale * REFERENCE, estimator, key=key)
        np.testing.assert_array_equal(scaled.shift, scale * found.shift)
        translated = estimate(moved + offset, REFERENCE, estimator, key=key)
        assert norm(translated.shift - offset - found.shift) < found.error / 3
        shuffled = estimate(
            np.random.default_rng(seed).permutation(moved), REFERENCE, estimator, key=key
        )
        assert norm(shuffled.shift - found.shift) < found.error / 3


def test_sparse_rows_keep_their_rare_entries():
    moved, reference = np.zeros((400, 3)), np.zeros((300, 3))
    moved[::5], reference[::5] = [5, 0, 0], [0, 5, 0]
    np.testing.assert_allclose(estimate(moved, reference).shift, [1, -1, 0], atol=0.1)


def test_alpha_one_is_the_difference_of_means_in_one_dimension():
    moved, reference = np.random.default_rng(0).exponential(size=(2, 50))
    found = estimate(moved, -reference, alpha=1.0)
    np.testing.assert_allclose(found.shift, moved.mean() + reference.mean(), rtol=1e-3)
    moved[:2] = 1e9
    found = estimate(moved, -reference, alpha=1.0)
    assert found.status == jo.Status.ALPHA_TOO_LARGE
    np.testing.assert_allclose(found.shift, moved[2:].mean() + reference.mean(), atol=0.05)


def test_two_equally_good_matches_are_reported_and_inside_the_error_bar():
    moved, reference = contaminated(0, 400, 3, 1.0), contaminated(1, 300, 3, 1.0)
    moved[:200, 0] += 50
    found = estimate(moved, reference)
    assert found.status == jo.Status.AMBIGUOUS
    assert found.error >= max(norm(found.shift), norm(found.shift - np.array([50, 0, 0])))


@pytest.mark.parametrize(("rows", "close"), [(400, True), (40_000, False)])
def test_a_rival_is_close_if_chance_could_explain_its_smaller_mass(rows, close):
    """A share of 0.53 is 1.2 standard errors above a half in 400 rows, and 12 in 40,000."""
    moved = Clusters(jnp.array([[0.0], [50.0]]), jnp.ones(2), jnp.array([0.53, 0.47]))
    reference = Clusters(jnp.zeros((1, 1)), jnp.ones(1), jnp.ones(1))

    @jax.jit
    def rivals(rows):
        matches = matching.match(moved, reference)
        return matching.close_rivals(matches, moved, reference, rows, rows)

    assert rivals(np.float32(rows))[:2].tolist() == [True, close]


def test_an_overstated_alpha_is_reported():
    found = estimate(contaminated(0, 400, 3, 0.08), contaminated(1, 300, 3, 0.08))
    assert found.status == jo.Status.ALPHA_TOO_LARGE
    with pytest.raises(jo.StatusError, match="Lower alpha"):
        jo.check(found)


def test_clean_noise_with_a_rare_large_value_raises_no_alarm():
    (case,) = (case for case in shift_cases.CASES if case.name == "two-point")
    moved, reference, _, _ = shift_cases.draw_trials(dataclasses.replace(case, rows=400), 3, 5, 0)
    for pair in zip(moved, reference[:, :300], strict=True):
        assert estimate(*pair, alpha=case.alpha).status == jo.Status.OK


def test_few_clean_rows_are_reported():
    pair = [np.where(x > 10, np.nan, x) for x in (contaminated(0, 20, 3), contaminated(1, 20, 3))]
    assert estimate(*pair).status == jo.Status.FEW_ROWS


@pytest.mark.parametrize("case", shift_cases.NEAR, ids=lambda case: case.name)
@pytest.mark.optimised
@pytest.mark.integration
def test_corruption_a_few_sigma_away_in_one_dimension(case):
    moved, reference, shift, clairvoyant = shift_cases.draw_trials(case, 1, 100, seed=3)
    found = jax.vmap(lambda *pair: jo.estimate_shift(KEY, *pair, case.alpha))(moved, reference)
    most = 3 if case.name == "lattice-of-4-skewed" else 2  # the one known shortfall
    assert norm(found.shift - shift) < most * norm(clairvoyant - shift)
    assert np.mean(np.abs(found.shift - shift)[:, 0] < found.error) > 0.92


def test_jit_vmap_and_a_legacy_key_equal_the_plain_call_under_debug_nans():
    with jax.debug_nans(True):
        plain = estimate(MOVED, REFERENCE)
    np.testing.assert_array_equal(
        estimate(MOVED, REFERENCE, key=jax.random.PRNGKey(0)).shift, plain.shift
    )
    batched = jax.jit(jax.vmap(lambda x: jo.estimate_shift(KEY, x, REFERENCE, 0.25)))(MOVED[None])
    np.testing.assert_allclose(batched.shift[0], plain.shift, atol=1e-5)


@pytest.mark.integration
def test_a_pytree_with_odd_leaves_and_corruption_in_one_coordinate_of_a_million():
    rng = np.random.default_rng(0)

    def sample(shift):
        wide = np.full((32, 1_000_000), shift, np.float16)
        wide[:24, 777_777] = rng.uniform(500, 60_000, 24)
        return {
            "wide": wide,
            "scalar": rng.normal(size=32),
            "empty": np.zeros((32, 0)),
            "none": None,
            "int": np.full(32, shift),
        }

    shift = jo.estimate_shift(KEY, sample(1), sample(0), 0.25).shift
    np.testing.assert_allclose(shift["wide"], 1, atol=1e-3)
    assert shift["wide"].dtype == np.float32
    assert (shift["scalar"].shape, shift["empty"].shape, shift["none"]) == ((), (0,), None)
    assert shift["int"] == pytest.approx(1)


@pytest.mark.integration
@pytest.mark.parametrize("clean", [90, 94, 98])
def test_a_true_sigma_does_no_harm_when_the_clean_rows_are_a_few_short(clean):
    moved, reference = (contaminated(seed, 512, 32, n / 512) for seed, n in enumerate((128, clean)))
    found = jo.estimate_shift(KEY, moved + 1, reference, 0.25, 1.0)
    assert norm(found.shift - 1) < 0.3
