"""Clouds in any units and precision, and the refusals with their advice."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import mkvlib as mk
from mkvlib._equilibria.particles.rest import RestTest
from tests.library.planar import planar, rotor, stiff

SIZE = 500


def cloud(model, x0, seed, h=None, size=SIZE, **options):
    return mk.invariant_law(model, h, x0, rng=seed, cloud_size=size, **options)


def assert_gaussian(law, mean, var):
    """Allow four standard errors, and one more for the step."""
    size = len(law.points)
    assert (abs(law.mean() - mean) <= 5 * np.sqrt(np.divide(var, size)) + 1e-6).all()
    assert law.var() == pytest.approx(
        np.array(var), rel=5 * (2 / size) ** 0.5, abs=1e-30
    )


def test_a_coordinate_in_dollars_does_not_hide_the_other(seed):
    model = planar(lambda x, y, mu: (-0.1 * (x - 2e12), 0.04 - y), [1e11, 0.01])
    law = cloud(model, [2e12, 0.04], seed, size=2000)
    assert_gaussian(law, [2e12, 0.04], [5e22, 5e-5])


@pytest.mark.parametrize("x0", [2e10, stats.norm(0, 1e9)], ids=["far", "wide"])
def test_a_law_far_smaller_than_its_initial_condition_is_no_point(x0, seed):
    law = cloud(mk.Model(lambda x, mu: -x, 1, dim=2), x0, seed, size=2000)
    assert_gaussian(law, 0, [0.5, 0.5])


def test_a_travelling_cloud_may_take_longer_steps(seed, monkeypatch):
    monkeypatch.setattr("mkvlib._equilibria.particles.cloud._MOST_STEPS", 2**10)
    assert_gaussian(cloud(stiff(0), 1e12, seed, size=2000), 0, [0.5, 0.5])


def test_particles_may_slide_where_their_law_rests(seed):
    # The ranks 1/N, ..., 1 average more than a half, so the mean moves at a speed of 1/N.
    law = cloud(mk.Model(lambda x, mu: 1 - 2 * mu.cdf(x), 1, 2), stats.norm(), seed)
    assert law.var() == pytest.approx(np.pi**2 / 12, rel=5 * (3.2 / SIZE) ** 0.5)
    assert abs(law.mean()).max() < 5 / SIZE**0.5


def test_a_variable_that_all_particles_share_and_their_average_drives(seed):
    model = planar(lambda x, y, mu: (y - x, 1 - y - mu.expect(np.tanh)[..., 0]), [1, 0])
    x, w = np.polynomial.hermite.hermgauss(40)
    exact = optimize.brentq(lambda m: 1 - m - w @ np.tanh(m + x) / w.sum(), 0, 1)
    assert cloud(model, 0, seed).mean() == pytest.approx(exact, abs=4 / SIZE**0.5)
    result = mk.stationary_expectation(
        model, lambda z: z[..., 0], 0, tolerance=0.05, rng=seed
    )
    assert abs(result.value - exact) < 1.5 * result.error


def test_a_first_step_too_long_for_the_coefficients_to_bear(seed):
    """Ensemble Kalman sampling, whose Cholesky factor fails on a cloud that explodes."""
    variances = np.array([1e6, 1e-6])
    model = mk.Model(
        lambda x, mu: -(mu.cov() @ (x / variances)[..., None])[..., 0],
        lambda x, mu: np.linalg.cholesky(2 * mu.cov()),
        dim=2,
        noise_dim=2,
    )
    law = cloud(model, [stats.norm(0, 3e3), stats.norm(0, 0.01)], seed)
    assert_gaussian(law, 0, variances)


def test_a_step_that_diverges_on_a_steep_wall_is_halved(seed):
    law = cloud(
        mk.Model(lambda x, mu: -x - (x / 2) ** 15, 1, dim=2), 0, seed, size=1000
    )
    x = np.linspace(-3, 3, 601)
    var = np.average(x**2, weights=np.exp(-(x**2) - (x / 2) ** 16 / 4))
    assert_gaussian(law, 0, [var, var])


def test_the_check_allows_for_the_noise_of_the_measure(seed, monkeypatch):
    monkeypatch.setattr("mkvlib._equilibria.particles.cloud._MOST_STEPS", 2**10)
    model = mk.Model(lambda x, mu: -x - 20 * mu.quantile(0.5), 1, dim=2)
    assert_gaussian(cloud(model, 0, seed, size=1000), 0, [0.5, 0.5])


@pytest.mark.slow
def test_the_advice_for_a_coordinate_that_is_too_slow(seed, monkeypatch):
    monkeypatch.setattr("mkvlib._equilibria.particles.cloud._MOST_STEPS", 2**9)
    model = mk.Model(lambda x, mu: -x * [1, 0.001], [1, 0.001**0.5], dim=2)
    with pytest.raises(mk.ConvergenceError, match=r"coordinate 1 .*nearer.*'grid'"):
        cloud(model, 1, seed)
    assert_gaussian(cloud(model, stats.norm(0, 0.5**0.5), seed), 0, [0.5, 0.5])
    law = mk.invariant_law(model, x0=1, method="grid")
    assert law.var() == pytest.approx([0.5, 0.5], rel=1e-4)


def test_a_tiny_torus(seed):
    u = 1e-9
    torus = mk.Circle(2 * np.pi * u)
    model = mk.Model(lambda z, mu: -2 * np.sin(z / u), (2 * u) ** 0.5, 2, domain=torus)
    cosines = np.cos(cloud(model, 0, seed).points / u)
    miss = cosines.mean(axis=0) - special.i1(2) / special.i0(2)
    assert (abs(miss) < 5 * cosines.std() / SIZE**0.5).all()


@pytest.mark.parametrize(
    ("drift", "mean", "var"),
    [
        (lambda x, mu: 0.3 - 0.7 * x.astype("f4"), 3 / 7, 1 / 1.4),
        (lambda x, mu: (mu.mean() - x).astype("f4"), 3, 0.5),
    ],
)
def test_single_precision(drift, mean, var, seed):
    law = cloud(mk.Model(drift, [1, 0], dim=2), 3, seed)
    assert law.mean() == pytest.approx(mean, abs=5 * (var / SIZE) ** 0.5)
    assert law.mean()[1] == pytest.approx(mean, abs=1e-6)
    assert law.var() == pytest.approx([var, 0], rel=5 * (2 / SIZE) ** 0.5, abs=1e-12)


@pytest.mark.parametrize("h", [None, 0.02])
def test_a_law_that_oscillates_is_named(h, seed):
    with pytest.raises(mk.ConvergenceError, match="oscillates"):
        cloud(rotor(1), [1, 0], seed, h, size=2000)


@pytest.mark.parametrize("domain", [None, mk.Interval(-1, 1)])
def test_a_mean_left_behind_by_a_stiff_interaction_is_refused(
    domain, seed, monkeypatch
):
    model = stiff(1e5, domain=domain)
    monkeypatch.setattr("mkvlib._equilibria.particles.cloud._MOST_STEPS", 2**9)
    with pytest.raises(mk.ConvergenceError, match="give an x0 nearer"):
        cloud(model, 0.01, seed)
    assert_gaussian(cloud(model, 0, seed), 0, [5e-6, 5e-6])


def test_the_advice_for_a_step_that_diverges(seed):
    model, h = stiff(50), 0.2
    with pytest.raises(mk.ConvergenceError, match=r"smaller h.*implicit"):
        cloud(model, 0, seed, h)
    assert_gaussian(cloud(model, 0, seed, 0.01), 0, [1 / (51 * (2 - 0.51))] * 2)
    # The implicit step divides a deviation by 1 + 51h, and then adds the noise.
    law = cloud(model, 5, seed, h, size=100, scheme="implicit")
    assert_gaussian(law, 0, [h / (1 - (1 + 51 * h) ** -2)] * 2)


def test_the_advice_for_a_root_of_a_negative_number(seed, monkeypatch):
    monkeypatch.setattr("mkvlib._equilibria.particles.cloud._MOST_STEPS", 2**10)

    def model(root, **domain):
        return mk.Model(lambda x, mu: 0.3 - x, lambda x, mu: root(x), 2, **domain)

    with pytest.raises(mk.ConvergenceError, match="Guard any root"):
        cloud(model(np.sqrt), 0.01, seed, size=100)
    for mended in (
        model(lambda x: np.sqrt(np.maximum(x, 0))),
        model(np.sqrt, domain=mk.Interval(0, np.inf)),
    ):
        miss = cloud(mended, 0.01, seed).mean() - 0.3
        assert (abs(miss) < 5 * (0.15 / SIZE) ** 0.5).all()


@pytest.mark.parametrize(
    ("drift", "size", "limit"),
    [
        (lambda x, mu: -x, 10**9, "stored_values"),
        (lambda x, mu: mu.interact(lambda x, y: y - 2 * x, x), 10**6, "kernel_pairs"),
    ],
)
def test_a_cloud_too_large_is_refused_at_once(drift, size, limit):
    with pytest.raises(ValueError, match=f"smaller cloud_size.*limits.{limit}"):
        cloud(mk.Model(drift, 1, dim=2), 0, 0, size=size)


@pytest.mark.parametrize("law", [stats.norm(), stats.t(2.2), stats.bernoulli(0.5)])
def test_samples_of_one_law_differ_by_chance_and_shifted_ones_do_not(law, seed):
    draws = law.rvs(size=(21, 1000, 1), random_state=seed) * 1e-20
    rest = RestTest(mk.models.Linear(), draws[0])
    # Two atoms are the worst case: one comparison in 80 then fails by chance.
    assert sum(rest.gap(draws[0], x).is_chance for x in draws[1:]) >= 17
    assert not rest.gap(draws[0], draws[1] + 1e-20).is_chance


def test_equal_marginals_with_opposite_correlations_differ(seed):
    x = np.random.default_rng(seed).normal(size=(1000, 2)) @ [[1, 0.8], [0, 0.6]]
    assert not RestTest(stiff(1), x).gap(x, x * [1, -1]).is_chance


@pytest.mark.slow
def test_a_damped_swing_is_no_oscillation(seed):
    def drift(z, mu):
        return np.stack([z[..., 1], -9 * z[..., 0] - 0.2 * z[..., 1]], -1)

    model = mk.Model(drift, [0, 0.4**0.5], dim=2)
    law = mk.invariant_law(model, x0=[30, 0], rng=seed, cloud_size=500)
    assert law.var() == pytest.approx([1 / 9, 1], rel=5 * (2 / 500) ** 0.5)


def test_a_cloud_that_blows_up_is_refused(seed):
    model = mk.Model(lambda x, mu: x**3, 1, dim=2)
    with pytest.raises(mk.ConvergenceError, match=r"no invariant law|escapes to inf"):
        mk.invariant_law(model, x0=3, rng=seed, cloud_size=100)


def test_a_cloud_with_no_noise_is_a_point(seed):
    model = mk.Model(lambda x, mu: 1 - x, 0, dim=3)
    law = mk.invariant_law(model, rng=seed, cloud_size=100)
    assert law.mean() == pytest.approx(1, abs=1e-5)


def test_a_clouds_scheme_must_suit_the_noise():
    model = mk.Model(lambda x, mu: -x, lambda x, mu: np.cos(x), dim=2)
    with pytest.raises(ValueError, match="needs constant noise"):
        mk.invariant_law(model, 0.1, scheme="leimkuhler-matthews")


def test_a_cloud_keeps_a_conserved_mean_under_multiplicative_noise(seed):
    model = mk.Model(lambda x, mu: mu.mean() - x, lambda x, mu: np.exp(-x * x), dim=2)
    law = mk.invariant_law(model, 0.05, 1, rng=seed, cloud_size=500)
    assert law.mean() == pytest.approx(1, abs=1e-5)


def test_a_cloud_that_travels_does_not_oscillate(monkeypatch, seed):
    monkeypatch.setattr("mkvlib._equilibria.particles.cloud._MOST_STEPS", 2**9)
    model = mk.Model(lambda x, mu: 1 + mu.mean() - x, 1, dim=2)
    with pytest.raises(mk.ConvergenceError, match="still changing"):
        mk.invariant_law(model, 0.1, rng=seed, cloud_size=500)
