import re
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import FrozenInstanceError
from functools import partial

import numpy as np
import pytest
from scipy import special, stats

import mkvlib as mk
from tests.library.planar import rotor

Linear, DoubleWell = mk.models.Linear, mk.models.DoubleWell
COMMON = mk.Model(lambda x, mu: -x, 1, common_diffusion=1)
PULSED = mk.Model(lambda x, mu: 5 * (mu.t % 1000 > 999) - x, 1)


def estimate(model, x0=1.0, f=np.square, tolerance=0.05, rng=0, **options):
    return mk.stationary_expectation(
        model, f, x0, tolerance=tolerance, rng=rng, **options
    )


def assert_near(result, exact):
    # The error bar holds three standard errors, and this file makes many comparisons.
    assert abs(result.value - exact) <= result.error + result.sampling_error / 2


def squared_norm(x):
    return (x**2).sum(axis=-1)


def spiral(x, mu):
    """A drift whose invariant law is N(0, I/3) under unit noise."""
    return -1.5 * x + x[..., ::-1] * [-0.5, 0.5] + 0.5 * mu.mean()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["plain", "multilevel"])
def test_meets_the_tolerance_nine_times_in_ten(method, seed):
    cases = [
        (Linear(), 6.0, np.square, 0.04, 1 / 2.4),
        (Linear(theta=0.9), 6.0, np.square, 0.08, 1 / 2.4),
        (mk.models.Multiplicative(), 0.5, lambda x: x, 0.05, 0.5),
        (mk.Model(spiral, 1.0, dim=2), [3, -1], squared_norm, 0.08, 2 / 3),
    ]
    rng, misses = np.random.default_rng(seed), 0
    for model, x0, f, tolerance, exact in cases:
        results = [
            estimate(model, x0, f, tolerance, rng, method=method) for _ in range(5)
        ]
        assert all(result.error <= tolerance for result in results)
        misses += sum(abs(result.value - exact) > result.error for result in results)
    # If one bar in 200 misses, four or more in 20 have a chance of 3 in a million.
    assert misses <= 3


@pytest.mark.parametrize("theta", [0.4, 0.9, -6.0])
def test_each_bias_matches_its_closed_form(theta, seed):
    model = Linear(theta=theta)
    result = estimate(model, tolerance=0.03, rng=seed, method="plain")
    stepped = model.invariant(result.h).var()
    step = stepped - model.invariant().var()
    particle = model.invariant(result.h, result.n_particles).var() - stepped
    # The pilots' larger steps overstate the step bias, by up to 30% here.
    assert -4.5 * result.step_bias_stderr < result.step_bias - step
    assert result.step_bias - step < 4.5 * result.step_bias_stderr + 0.35 * step
    slack = 4.5 * result.particle_bias_stderr + 0.1 * abs(particle)
    assert abs(result.particle_bias - particle) < slack
    assert abs(result.value - stepped - particle) < 1.5 * result.sampling_error
    slowest = min(model.lam, model.lam - theta)
    assert 0.6 < result.relaxation_time * slowest < 1.4
    assert result.burn_in > 3 / slowest


def test_pilots_share_their_noise(seed):
    # With no interaction, splitting a system changes no particle's path.
    result = estimate(Linear(theta=0), rng=seed)
    assert result.particle_bias_stderr < 1e-12
    assert result.step_bias_stderr < result.step_bias / 10


@pytest.mark.parametrize("rate", [0.05, 50.0, 1e6])
def test_any_time_scale(rate, seed):
    result = estimate(Linear(rate, rate / 3, np.sqrt(rate)), x0=1e4, rng=seed)
    assert_near(result, 0.5)
    assert result.work < 1e7


def test_pairwise_kernel_is_charged_by_the_pair(seed):
    def pairwise(x, mu):
        return -x + mu.interact(lambda x, y: (y - x) / 2, x)

    slow, quick = (
        estimate(mk.Model(drift, 1.0, dim=2), f=squared_norm, tolerance=0.1, rng=seed)
        for drift in (pairwise, lambda x, mu: -x + (mu.mean() - x) / 2)
    )
    assert_near(slow, 2 / 3)
    assert slow.work > 5 * quick.work


@pytest.mark.parametrize("scheme", ["euler", "tamed", "leimkuhler-matthews"])
def test_double_well_above_its_critical_noise(scheme, seed):
    # From 100 any usual step explodes. The invariant density is exp(-x⁴/(2σ²)).
    result = estimate(DoubleWell(sigma=2), 100, np.square, 0.1, seed, scheme=scheme)
    assert_near(result, np.sqrt(8) * special.gamma(0.75) / special.gamma(0.25))


def test_indicator_from_a_random_start(seed):
    result = estimate(Linear(), stats.norm(), lambda x: x > 1, 0.01, seed)
    assert_near(result, Linear().invariant().sf(1))


@pytest.mark.parametrize("x0", [0.0, 3.0])
def test_no_noise(x0):
    model = mk.Model(lambda x, mu: 3 - x, diffusion=0)
    assert estimate(model, x0).value == pytest.approx(9, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "x0"),
    [
        (DoubleWell(sigma=0.7), 0.0),
        (DoubleWell(sigma=0.7), -50.0),
        (DoubleWell(sigma=0.1), 1.0),
        (DoubleWell(sigma=0.85), 0.5),
        (Linear(lam=1.2, theta=1.2), 0.0),
        (Linear(lam=1.0, theta=2.0), 0.0),
        (Linear(lam=0.0, theta=0.0), 0.0),
        (mk.Model(lambda x, mu: 1, 1.0), 0.0),
        (mk.Model(lambda x, mu: x * [-1, 0], 1.0, dim=2), 0.0),
    ],
)
def test_says_when_it_sees_no_unique_equilibrium(model, x0, seed):
    with pytest.raises(mk.ConvergenceError, match="No unique equilibrium"):
        estimate(model, x0, squared_norm, rng=seed)


def test_equilibria_between_which_only_small_systems_hop(seed):
    # The means ±0.13 are both stable, and that of 256 particles scatters by 0.04. A hop
    # can be so quick that it passes for a merger, so not every run is refused.
    model = mk.Model(lambda x, mu: 0.13 * np.tanh(mu.mean() / 0.03) - x, 1)
    rng = np.random.default_rng(seed)
    with pytest.raises(mk.ConvergenceError, match="No unique equilibrium"):
        for _ in range(12):
            estimate(model, f=lambda x: x, tolerance=0.3, rng=rng)


def test_a_step_that_suits_large_systems_but_not_small_ones(seed):
    # The variance v solves 2v⁴ = 1. In a system of eight, v³ is often far larger.
    model = mk.Model(lambda x, mu: -x * mu.expect(np.square) ** 3, 1)
    assert_near(estimate(model, rng=seed, method="multilevel"), 2**-0.25)


@pytest.mark.slow
@pytest.mark.parametrize("rng", [1, 16, 22])
def test_a_particle_that_a_pole_throws_far_out_does_not_set_the_work(rng):
    # On each of these noises a pilot has such a particle. The law is that of |N(0, I₅/2)|.
    model = mk.Model(lambda x, mu: 2 / x - x, 1, domain=mk.Interval(0, np.inf))
    assert_near(estimate(model, tolerance=0.1, rng=rng, max_work=2e8), 2.5)


def test_one_particle_that_escapes_is_not_taken_for_sampling_error(seed):
    rng = np.random.default_rng(seed)
    for _ in range(5):
        with pytest.raises(mk.ConvergenceError, match=r"No unique.*escape"):
            estimate(mk.Model(lambda x, mu: x * x * x, 1.0), 0.0, rng=rng)


def test_the_advice_for_several_equilibria(seed):
    model = DoubleWell(sigma=0.7)
    with pytest.raises(mk.ConvergenceError, match=r"invariant_law\(model, x0=x0\)"):
        estimate(model, rng=seed)
    mean = mk.invariant_law(model, x0=1.0).expect(lambda x: x)
    assert mean == pytest.approx(model.invariant_means()[-1], abs=1e-5)


@pytest.mark.parametrize("others", [None, [0.2, 5]])
def test_the_search_keeps_to_the_domain(others, seed):
    # log X is an Ornstein-Uhlenbeck process, with stationary variance 0.02.
    model = mk.Model(lambda x, mu: x * (0.02 - np.log(x)), lambda x, mu: 0.2 * x)
    with pytest.raises(mk.ConvergenceError, match="other_starts"):
        estimate(model, rng=seed, other_starts=[-1, 5])
    # X² is skewed, so its standard error needs more replicas than a loose run has.
    result = estimate(model, tolerance=0.008, rng=seed, other_starts=others)
    assert_near(result, np.exp(0.04))


def test_refuses_too_much_work_early_and_names_a_tolerance_that_works(seed):
    done = []

    def drift(x, mu):
        done.append(x.size)
        return -1.2 * x + 0.4 * mu.mean()

    model = mk.Model(drift, 1.0)
    with pytest.raises(ValueError, match="Ask for tolerance") as refusal:
        estimate(model, tolerance=1e-4, max_work=2e7, rng=seed)
    assert sum(done) < 2e6
    named = float(re.search(r"Ask for tolerance=(.*),", str(refusal.value))[1])
    done.clear()
    result = estimate(model, tolerance=named, max_work=2e7, rng=seed + 1)
    assert_near(result, 1 / 2.4)
    assert result.work == pytest.approx(sum(done), rel=0.1)
    assert 2e7 / 20 < result.work <= 2e7


@pytest.mark.parametrize("method", ["plain", "multilevel"])
def test_a_seed_gives_one_frozen_result_on_any_executor(method):
    again = partial(estimate, Linear(), tolerance=0.2, method=method)
    result = again()
    for kind in ThreadPoolExecutor, ProcessPoolExecutor:
        with kind(2) as pool:
            assert again(executor=pool) == result
    assert again(rng=1) != result
    assert result.method == method
    with pytest.raises(FrozenInstanceError):
        result.value = 0
    for text in repr(result), result._repr_html_():
        for part in "step bias", "particle bias", "sampling error", "burn-in":
            assert part in text
        assert f"± {result.error:.2g}" in text


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"tolerance": 0}, ValueError, "tolerance must be greater"),
        ({"tolerance": 1e-300}, ValueError, "Ask for tolerance"),
        ({"tolerance": 1e-9, "method": "plain"}, ValueError, "Ask for tolerance"),
        (
            {"tolerance": 1e-5, "method": "multilevel"},
            ValueError,
            "Ask for tolerance",
        ),
        ({"method": "fast"}, ValueError, "method must be"),
        ({"model": mk.Model(lambda x, mu: x.mean() - x, 1)}, ValueError, "through mu"),
        ({"model": COMMON}, ValueError, "common noise"),
        ({"model": PULSED}, mk.ConvergenceError, "mu.t"),
        ({"max_work": 100}, ValueError, "Raise max_work"),
        ({"model": Linear}, TypeError, "model must be"),
        ({"model": mk.Model(lambda x, mu: mu.t - x, 1)}, mk.ConvergenceError, "mu.t"),
        ({"f": 2.0}, TypeError, "f must be a function"),
        ({"f": lambda x: x[:, 0]}, ValueError, "one number for each point"),
        ({"f": np.mean}, ValueError, "one number for each point"),
        ({"f": lambda x: 1j * x}, TypeError, "real numbers"),
        ({"f": np.log}, ValueError, "f is not finite"),
        ({"x0": np.nan}, ValueError, "x0"),
        ({"other_starts": [[1, 2]]}, ValueError, "other_starts"),
        ({"other_starts": stats.norm()}, TypeError, "other_starts must be points"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        estimate(**{"model": Linear(), **change})


@pytest.mark.parametrize("limit", ["stored_values", "steps"])
def test_a_run_beyond_the_limits_is_refused(limit, monkeypatch):
    monkeypatch.setattr(mk.limits, limit, 100)
    with pytest.raises(ValueError, match=f"limits.{limit}"):
        estimate(Linear(), tolerance=0.01)


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (mk.Model(lambda x, mu: (1 - x + mu.mean() / 2).astype("f4"), 1), 2),
        (mk.Model(lambda x, mu: 0.5 - x, lambda x, mu: np.sqrt(x.clip(0))), 0.5),
    ],
    ids=["single precision", "noise that vanishes like a root"],
)
def test_rough_coefficients(model, exact, seed):
    assert_near(estimate(model, f=lambda x: x, tolerance=0.1, rng=seed), exact)


@pytest.mark.slow
def test_a_law_that_oscillates_is_named(seed):
    with pytest.raises(mk.ConvergenceError, match="oscillates"):
        estimate(rotor(1), [1, 0], squared_norm, rng=seed)


def test_f_need_not_be_finite_where_the_particles_start(seed):
    model = mk.Model(lambda x, mu: 10 - x, 0.1)
    estimate = mk.stationary_expectation(model, np.log, 0, tolerance=0.01, rng=seed)
    assert estimate.value == pytest.approx(np.log(10), abs=0.01)


def test_particles_serve_where_no_grid_does(seed):
    model = mk.Model(lambda x, mu: np.exp(-((np.sin(100 * x) / 0.02) ** 2)) - x, 2**0.5)
    estimate = mk.stationary_expectation(model, np.square, 0, tolerance=0.1, rng=seed)
    # The spikes add 0.011 to the mean drift, and so 1e-4 to the mean square.
    assert abs(estimate.value - 1) <= estimate.error + estimate.sampling_error / 2


@pytest.mark.slow
def test_small_systems_that_hop_between_equilibria_are_not_believed(seed):
    model = mk.models.DoubleWell(sigma=0.93)
    with pytest.raises(mk.ConvergenceError, match="No unique equilibrium"):
        mk.stationary_expectation(model, np.square, 1, tolerance=0.1, rng=seed)


def test_a_heavy_tail_far_below_the_tolerance_does_not_matter(seed):
    def f(x):
        return 1 + 1e-15 / np.abs(x)

    model = mk.Model(lambda x, mu: -x, 1)
    estimate = mk.stationary_expectation(model, f, 1, tolerance=0.01, rng=seed)
    assert estimate.value == pytest.approx(1)
