"""Each refusal on the line names its cause, and following its advice gives the answer."""

import numpy as np
import pytest
from scipy import stats

import mkvlib as mk
from tests.library.known_laws import attract, pos

CIRCLE = mk.Circle()


def local(drift, diffusion, domain=None):
    noise = (lambda x, mu: diffusion(x)) if callable(diffusion) else diffusion
    return mk.Model(lambda x, mu: drift(x), noise, domain=domain)


def refused(words, *arguments, error=mk.ConvergenceError):
    with pytest.raises(error, match=words):
        mk.invariant_law(*arguments)


def evolved(model, x0, t_end, h=0.01):
    return mk.evolve_law(model, x0, h=h, t_end=t_end)[0]


@pytest.mark.parametrize(
    "model",
    [local(lambda x: x * x - x, 0), mk.Model(lambda x, mu: mu.mean() ** 2 - x, 1)],
)
def test_another_x0(model):
    refused("another x0", model, None, 2)
    assert mk.invariant_law(model, x0=0.5).mean() == pytest.approx(0, abs=1e-8)


def test_start_elsewhere_or_extend_the_coefficients():
    model = local(lambda x: 1 - x, np.sqrt)
    refused("Start elsewhere, or extend", model, None, -1, error=ValueError)
    for mended, x0 in (model, 2), (local(lambda x: 1 - x, pos), -1):
        assert mk.invariant_law(mended, x0=x0).var() == pytest.approx(0.5)


def test_start_inside_an_interval():
    model = local(lambda x: 2 * np.sign(x) - x, lambda x: np.abs(np.abs(x) - 1) / 2)
    refused("chance decides.*inside the interval", model, None, 0.2)
    refused("split between regions.*inside one", model, None, [-3, 3])
    law = mk.invariant_law(model, x0=3)
    assert mk.wasserstein(law, stats.invgamma(9, 1, 8)) < 1e-3
    assert evolved(model, [-3, 3], 0.1).cdf(0) == pytest.approx(0.5)


@pytest.mark.parametrize("noise", [lambda x: 0 * x, lambda x: np.sin(x) / 10])
def test_a_little_noise_on_a_circle(noise):
    def model(floor):
        return local(
            lambda x: 1.5 - np.sin(x), lambda x: np.hypot(noise(x), floor), CIRCLE
        )

    refused("Add a little noise", model(0))
    # With little noise, the density is nearly one over the speed.
    law = mk.invariant_law(model(0.03))
    assert law.expect(np.sin) == pytest.approx(1.5 - 1.25**0.5, abs=0.01)


def test_more_noise_or_one_well():
    def wells(sigma):
        return local(lambda x: -np.sin(x) - sigma**2 * x / 1e3, sigma)

    refused("too narrow.*more noise, or evolve_law", wells(1e-4))
    assert mk.invariant_law(wells(1)).var() == pytest.approx(500, rel=1e-3)
    assert evolved(wells(1e-4), 0, 8, 0.1).var() == pytest.approx(1e-8 / 1.9, rel=1e-3)


def test_the_equation_where_a_scheme_stays_in_one_well():
    model = local(lambda x: x - x**3, 0.05)
    refused("between wells.*h=None, or evolve_law", model, 0.01, 1)
    assert mk.invariant_law(model, x0=1).cdf(0) == pytest.approx(0.5)
    assert evolved(model, 1, 3).var() == pytest.approx(0.05**2 / 4, rel=0.02)


def test_the_equation_where_a_scheme_splits_differently():
    genes = local(lambda x: 0, lambda x: pos(x * (1 - x)))
    refused("split between resting points.*h=None", genes, 0.01, 0.3)
    assert mk.invariant_law(genes, x0=0.3).cdf(0.5) == pytest.approx(0.7)


@pytest.mark.slow
@pytest.mark.parametrize("pull", [0, -2])
def test_a_smaller_step_or_the_implicit_scheme(pull):
    model, h = mk.Model(lambda x, mu: pull * mu.mean() - x, 1), 0.8 if pull else 2.5
    refused("smaller h, or scheme='implicit'", model, h, 1)
    assert mk.invariant_law(model, 0.1, 1).var() == pytest.approx(1 / 1.9)
    law = mk.invariant_law(model, h, 1, scheme="implicit")
    assert law.var() == pytest.approx(h / (1 - (1 + h) ** -2), rel=1e-5)


@pytest.mark.slow
def test_a_travelling_or_rotating_law_is_followed_in_time():
    wave = mk.Model(lambda x, mu: attract(x, mu) + 1e-3, 1)
    refused("evolve_law", wave)
    assert evolved(wave, 0, 10, 0.1).mean() == pytest.approx(0.01)

    def drift(x, mu):
        return 1 + 2 * (mu.expect(np.sin) * np.cos(x) - mu.expect(np.cos) * np.sin(x))

    rotor = mk.Model(drift, 1, domain=CIRCLE)
    refused("going round.*evolve_law", rotor)
    phase = np.angle(evolved(rotor, 0, 2, 0.1).expect(lambda x: np.exp(1j * x)))
    assert phase == pytest.approx(2, abs=1e-3)


def test_particles_where_the_spikes_are_too_many(seed):
    model = local(lambda x: np.exp(-((np.sin(100 * x) / 0.02) ** 2)) - x, 2**0.5)
    refused("thin spikes.*particles from simulate", model)
    x = mk.simulate(model, 0, n_particles=2000, h=0.02, t_end=4, rng=seed).final
    assert abs(x.var() - 1) < 0.02 + 4 * (2 / 2000) ** 0.5


def test_fewer_saved_times(monkeypatch):
    model, times = local(lambda x: -x, 1), 0.01 * np.arange(1, 2001)
    monkeypatch.setattr(mk.limits, "stored_values", 1e5)
    with pytest.raises(ValueError, match="save_at fewer times"):
        mk.evolve_law(model, 0, h=0.01, t_end=20, save_at=times)
    (law,) = mk.evolve_law(model, 0, h=0.01, t_end=20, save_at=times[9])
    assert law.var() == pytest.approx((1 - 0.99**20) / 1.99)


def test_a_law_in_time_with_a_smaller_step_or_the_implicit_scheme():
    stiff = local(lambda x: -100 * x, 1)
    with pytest.raises(mk.ConvergenceError, match=r"run off.*smaller h.*'implicit'"):
        evolved(stiff, 0, 100, 1)
    assert evolved(stiff, 0, 0.1, 0.005).var() == pytest.approx(1 / 150)
    (law,) = mk.evolve_law(stiff, 0, h=1, t_end=5, scheme="implicit")
    assert law.var() == pytest.approx(1 / (1 - 101**-2))


@pytest.mark.slow
def test_a_smaller_step_where_a_tail_explodes():
    cubic = local(lambda x: -(x**3), 1)
    with pytest.raises(mk.ConvergenceError, match=r"too heavy.*smaller h"):
        evolved(cubic, 0, 6, 0.3)
    # At rest the mean square does not change, so E X⁴ = ½, to order h.
    assert evolved(cubic, 0, 6, 0.02).expect(lambda x: x**4) == pytest.approx(
        0.5, abs=0.02
    )
    steep = local(lambda x: 1 - x * np.exp(x * x), 1)
    refused("smaller h", steep, 0.01)
    assert (
        mk.wasserstein(mk.invariant_law(steep, 0.002), mk.invariant_law(steep)) < 0.002
    )


@pytest.mark.slow
def test_a_smaller_step_or_particles_where_the_grids_disagree(seed):
    # With h = 1 the mean follows the chaotic logistic map.
    model = mk.Model(lambda x, mu: 4 * mu.mean() * (1 - mu.mean()) - x, 0.01)
    with pytest.raises(mk.ConvergenceError, match=r"disagree.*smaller h.*particles"):
        evolved(model, 0.3, 80, 1)
    assert evolved(model, 0.3, 80, 0.25).mean() == pytest.approx(0.75)
    x = mk.simulate(model, 0.3, n_particles=100, h=0.25, t_end=80, rng=seed).final
    assert x.mean() == pytest.approx(0.75, abs=4 * 0.01 / 100**0.5)


@pytest.mark.slow
def test_a_path_too_long_to_follow_is_left_to_evolve_law():
    model, x0 = mk.Model(attract, 1), stats.expon()
    with pytest.raises(mk.ConvergenceError, match=r"whole path.*evolve_law"):
        mk.invariant_law(model, 1e-4, x0, scheme="tamed")
    # The whole path would take half a minute, so follow its beginning.
    (law,) = mk.evolve_law(model, x0, h=1e-4, t_end=0.01, scheme="tamed")
    assert law.var() == pytest.approx((1 + np.exp(-0.02)) / 2, abs=1e-4)


@pytest.mark.slow
def test_particles_where_no_grid_holds_the_law(seed):
    model = local(lambda x: 10 * np.sin(1e5 * x) - x, 1)
    refused("too rough.*particles from simulate", model, 0.1, 1)
    with pytest.warns(mk.AccuracyWarning, match="unstable"):
        x = mk.simulate(model, 1, n_particles=2000, h=0.1, t_end=6, rng=seed).final
    # So short a wave acts as a second noise, which adds a variance of ½ to each step.
    assert x.var() == pytest.approx(0.6 / 0.19, rel=4 * (2 / 2000) ** 0.5)


@pytest.mark.slow
def test_a_step_from_beside_a_pole_has_no_variance():
    refused(
        "no invariant law of finite variance", local(lambda x: 1 / x - x, 1), 0.01, 1
    )


@pytest.mark.slow
def test_an_initial_point_that_rounding_moves_off_a_zero_of_the_noise():
    model = mk.Model(
        lambda x, mu: np.sin(np.pi * x) * (1 + mu.var()),
        lambda x, mu: 0.1 * np.sin(np.pi * x),
    )
    with pytest.raises(mk.ConvergenceError, match="with simulate"):
        mk.invariant_law(model, x0=2)
    run = mk.simulate(model, 2, n_particles=5, h=0.01, t_end=1, rng=0)
    assert run.final == pytest.approx(2)
