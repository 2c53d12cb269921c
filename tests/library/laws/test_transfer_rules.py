"""A scheme's law on the line: for each special rule of its grids, a model that needs it."""

import numpy as np
import pytest
from scipy import integrate, stats

import mkvlib as mk

TURN = 2 * np.pi
FREE = mk.Model(lambda x, mu: 0, 1)


def law_at(model, x0, steps, h=0.1, **options):
    return mk.evolve_law(model, x0, h=h, t_end=steps * h, **options)[0]


def one_step_mean(f, drift, density, points, h=0.1):
    """Return the mean of f(x + h b(x)) under a density, by adaptive quadrature."""
    low, *inner, high = points
    return integrate.quad(
        lambda x: f(x + h * drift(x)) * density(x), low, high, points=inner, limit=200
    )[0]


def spike(x, centre=1.0, width=0.003):
    return np.exp(-(((x - centre) / width) ** 2) / 2)


def test_a_map_with_no_noise_may_reverse_a_density():
    law = law_at(mk.Model(lambda x, mu: -3 * x, 0), stats.gamma(5), 1, h=1)
    assert law.pdf(-8.0) == pytest.approx(stats.gamma(5).pdf(4) / 2, rel=1e-4)


def test_a_map_that_folds_a_tail_leaves_atoms():
    model = mk.Model(lambda x, mu: -(x**3), 0)
    law = law_at(model, stats.norm(), 1, h=0.01)
    assert law.var() == pytest.approx(1 - 6 * 0.01 + 15 * 0.01**2)
    with pytest.raises(ValueError, match="point masses"):
        law.pdf(0)


@pytest.mark.parametrize("side", [1, -1])
def test_either_end_may_be_the_wall(side):
    model = mk.Model(
        lambda x, mu: 0, 1, domain=mk.Interval(*sorted([0, side * np.inf]))
    )
    law = law_at(model, 0, 10)
    assert law.mean() == pytest.approx(side * (2 / np.pi) ** 0.5, abs=1e-4)
    assert law.pdf([0, -side * 0.1]) == pytest.approx([(2 / np.pi) ** 0.5, 0], abs=2e-3)


def test_a_quantile_sees_an_accurate_density_at_every_step():
    model = mk.Model(lambda x, mu: mu.quantile(0.9) - x, 1)
    mean, variance = 0.0, 1e-4
    for _ in range(8):
        mean += 0.5 * stats.norm.ppf(0.9) * variance**0.5
        variance = variance / 4 + 0.5
    law = law_at(model, stats.norm(0, 0.01), 8, h=0.5)
    assert law.mean() == pytest.approx(mean, abs=1e-4)


def test_a_law_on_the_line_is_wrapped_to_start_on_a_circle():
    wide = law_at(FREE, 0, 40)
    law = law_at(mk.Model(lambda x, mu: 0, 1, domain=mk.Circle()), wide, 1)
    assert law.expect(np.cos) == pytest.approx(np.exp(-4.1 / 2), abs=1e-4)


def test_a_narrow_law_on_a_circle_keeps_only_its_own_arc():
    model = mk.Model(lambda x, mu: -100 * np.sin(x), 1, domain=mk.Circle())
    law, exact = mk.invariant_law(model), stats.vonmises(200)
    assert law.pdf([-0.1, 0.05, 3]) == pytest.approx(
        exact.pdf([-0.1, 0.05, 3]), abs=1e-3
    )
    assert law.isf(0.25) == pytest.approx(TURN + exact.ppf(0.25), abs=1e-4)


def test_a_start_with_two_modes_keeps_their_shares():
    x0 = stats.Mixture([stats.Normal(mu=m) for m in (0, 9)], weights=[0.3, 0.7])
    assert law_at(FREE, x0, 1).mean() == pytest.approx(6.3, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("centre", "width"), [(1.0, 0.4), (TURN - 0.1, 0.2)])
def test_a_density_on_a_circle_feels_a_spike(centre, width):
    def drift(x):
        return 3 * spike(x % TURN, centre)

    model, x0 = (
        mk.Model(lambda x, mu: drift(x), 1, domain=mk.Circle()),
        stats.norm(0.3, width),
    )
    near = (centre + np.pi) % TURN - np.pi + np.array([-0.03, 0, 0.03])
    exact = one_step_mean(np.sin, drift, x0.pdf, [-4, *near, 4]) * np.exp(-0.05)
    assert law_at(model, x0, 1).expect(np.sin) == pytest.approx(exact, abs=2e-5)


@pytest.mark.slow
def test_a_spike_is_found_where_a_law_travels_to():
    # From the start it is far too thin to see, for its distance.
    model = mk.Model(
        lambda x, mu: 1e4 * (mu.t < 0.05) + 100 * spike(x, 1000.23, 0.003), 1
    )
    area, before = 0.3 * TURN**0.5, stats.norm(1000, 1.1**0.5)
    law = law_at(model, stats.norm(), 2)
    assert law.mean() - 1000 == pytest.approx(
        0.1 * area * before.pdf(1000.23), rel=0.01
    )


@pytest.mark.slow
def test_a_spike_may_move():
    model = mk.Model(lambda x, mu: 30 * spike(x, 10 * mu.t, 0.005) * np.sign(mu.t), 1)
    area, before = 0.15 * TURN**0.5, stats.norm(0, 1.1**0.5)
    still = mk.Model(lambda x, mu: model.drift(x, mu) + 1e-2 * spike(x, -1, 0.005), 1)
    law = law_at(still, stats.norm(), 2)
    assert law.mean() == pytest.approx(0.1 * area * before.pdf(1), rel=0.01)


def test_a_scheme_with_a_state_of_its_own_gets_no_grid():
    def step(model, x, mu, h, dw, state):
        return x + dw, state

    scheme = mk.Scheme("own", step, 0.5, 1, init=lambda model, x, mu, h: 0.0)
    walled = mk.Model(lambda x, mu: 0, 1, domain=mk.Interval(0, 1))
    for model, given in (FREE, scheme), (walled, "leimkuhler-matthews"):
        with pytest.raises(ValueError, match="a memory that no grid"):
            law_at(model, 0.5, 1, scheme=given)


def test_what_a_grid_cannot_follow_is_refused():
    with pytest.raises(ValueError, match="steps of one length"):
        law_at(FREE, 0, 1.5, scheme="leimkuhler-matthews")
    with pytest.raises(TypeError, match="instance of mkvlib"):
        law_at(mk.models.Linear, 0, 1)
    scheme = mk.Scheme("first", lambda model, x, mu, h, dw: x + dw[..., :1], 0.5, 1)
    two_noises = mk.Model(lambda x, mu: 0, [[1, 1]], noise_dim=2)
    with pytest.raises(ValueError, match="uses more of the increment"):
        law_at(two_noises, 0, 1, scheme=scheme)


def test_a_negligible_tail_may_land_where_the_drift_is_undefined():
    law = law_at(mk.Model(lambda x, mu: 0 * np.sqrt(7.5 + x) - x, 2**0.5), 0, 30)
    assert law.var() == pytest.approx((1 - 0.81**30) / 0.95)


def test_a_law_starts_as_it_was_given():
    law = law_at(FREE, 0, 3)
    assert (law_at(FREE, law, 0).weights == law.weights).all()


@pytest.mark.slow
def test_a_true_law_that_no_two_grids_agree_on_stops_a_run():
    # With h = 1 the mean follows the chaotic logistic map.
    model = mk.Model(lambda x, mu: 4 * mu.mean() * (1 - mu.mean()) - x, 0.01)
    with pytest.raises(mk.ConvergenceError, match="finest grids disagree"):
        mk.simulate(model, 0.3, n_particles=1, h=1, t_end=90, law="true", rng=0)


def test_a_spike_is_found_once_a_law_has_spread_to_it():
    model = mk.Model(lambda x, mu: 2 * spike(x, 0.23, 0.003), 1)
    area, before = 0.006 * TURN**0.5, stats.norm(0, 0.1**0.5)
    law = law_at(model, stats.norm(0, 1e-7), 2)
    assert law.mean() == pytest.approx(0.1 * area * before.pdf(0.23), rel=0.05)
