"""For each rule of the solver on the line that no other test needs, a model that does."""

import numpy as np
import pytest
from scipy import optimize, stats

import mkvlib as mk
from tests.library.grid_models import pull
from tests.library.known_laws import attract, gibbs, pos


def test_no_mass_reaches_a_natural_boundary():
    model = mk.Model(lambda x, mu: x * (0.7 - x - mu.mean()), lambda x, mu: x)
    # The logarithm has no mean drift, so 0.7 − 2 EX = ½.
    assert mk.invariant_law(model, x0=1).mean() == pytest.approx(0.1)


def test_an_absorbing_end_does_not_hide_an_escape():
    model = mk.Model(lambda x, mu: x, lambda x, mu: pos(x))
    with pytest.raises(mk.ConvergenceError, match="no invariant law"):
        mk.invariant_law(model, x0=1)


@pytest.mark.slow
def test_a_wave_too_slow_for_the_weak_residual_is_refused():
    with pytest.raises(mk.ConvergenceError, match="did not settle"):
        mk.invariant_law(mk.Model(lambda x, mu: attract(x, mu) + 1e-8, 1))


@pytest.mark.parametrize("h", [None, 0.1])
def test_a_strong_feedback_on_a_point_mass(h):
    law = mk.invariant_law(mk.Model(lambda x, mu: 1 - x - 4 * mu.mean(), 0), h)
    assert (law.mean(), law.var()) == pytest.approx((0.2, 0))


def test_a_law_that_nothing_moves_is_its_own_limit():
    law = mk.invariant_law(mk.Model(lambda x, mu: 0 * mu.mean(), 0), x0=[0, 1, 5])
    assert law.points[:, 0].tolist() == [0, 1, 5]


def test_an_overshoot_into_a_measure_with_no_law():
    # Frozen at a mean above 1, the drift would not hold the mass in.
    model = mk.Model(lambda x, mu: 1 - 30 * mu.mean() ** 3 - (1 - mu.mean()) * x, 0.1)
    exact = optimize.brentq(lambda m: 1 - 30 * m**3 - (1 - m) * m, 0, 1)
    assert mk.invariant_law(model).mean() == pytest.approx(exact)


@pytest.mark.slow
def test_a_jump_in_the_noise_that_the_mean_moves_is_no_cycle():
    model = mk.Model(
        lambda x, mu: -np.sign(x - 1) - x / 3, lambda x, mu: 1 + 2 * (x < 2 * mu.mean())
    )
    mean, x = mk.invariant_law(model).mean(), np.linspace(-25, 15, 400_001)
    variance = np.where(x < 2 * mean, 9, 1)
    density = np.exp(np.cumsum(-2e-4 * (np.sign(x - 1) + x / 3) / variance)) / variance
    assert mean == pytest.approx(np.average(x, weights=density), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("x0", [0.05, 0.1, 1, 6.27])
def test_extrapolation_skips_no_basin_of_a_slow_mean(x0):
    model = mk.Model(lambda x, mu: attract(x, mu) + 1e-4 * np.sin(mu.mean()), 1)
    assert mk.invariant_law(model, x0=x0).mean() == pytest.approx(np.pi, abs=1e-4)


def test_an_overshoot_to_where_the_coefficients_are_undefined():
    model = mk.Model(
        lambda x, mu: -x * np.log(x / mu.mean() ** 0.5), lambda x, mu: 1e-3 * x
    )
    assert mk.invariant_law(model, x0=1e6).mean() == pytest.approx(1, abs=1e-5)


def test_a_schemes_nodes_keep_clear_of_where_it_is_undefined():
    model = mk.Model(lambda x, mu: 1 - x, lambda x, mu: 0.25 * np.sqrt(x))
    (law,) = mk.evolve_law(model, 1, h=0.1, t_end=3)
    assert law.var() == pytest.approx(0.25**2 * (1 - 0.81**30) / 1.9)


def test_a_tamed_scheme_moves_a_mean_that_the_equation_conserves():
    model, x0 = mk.Model(attract, 1), stats.expon()
    (later,) = mk.evolve_law(model, x0, h=0.2, t_end=20, scheme="tamed")
    law = mk.invariant_law(model, 0.2, x0, scheme="tamed")
    assert law.mean() == pytest.approx(later.mean(), abs=1e-3)
    assert abs(law.mean() - 1) > 0.01


@pytest.mark.slow
def test_two_waves_on_a_circle_settle_despite_the_free_rotation():
    def drift(x, mu):
        pulls = [
            mu.expect(lambda y, n=n: np.exp(1j * n * y)) / np.exp(1j * n * x)
            for n in (1, 2)
        ]
        return 0.97 * (pulls[0] + 1.6 * pulls[1]).imag

    law = mk.invariant_law(mk.Model(drift, 1, domain=mk.Circle()))
    first, second = law.expect(np.cos), law.expect(lambda x: np.cos(2 * x))
    x = np.arange(64) * np.pi / 32
    density = np.exp(1.94 * (first * np.cos(x) + 0.8 * second * np.cos(2 * x)))
    assert first > 0.6
    assert first == pytest.approx(np.average(np.cos(x), weights=density), abs=1e-6)


def test_a_law_far_from_zero_is_not_taken_for_symmetric():
    def mean(origin):
        def drift(x, mu):
            return 0.3 + origin - x - (x - origin) ** 3 + attract(x, mu) / 2

        return mk.invariant_law(mk.Model(drift, 1), x0=origin).mean() - origin

    assert mean(1e8) == pytest.approx(mean(0), abs=1e-6)


@pytest.mark.parametrize("x0", [np.pi, 3 * np.pi])
def test_a_resting_point_whose_double_is_another(x0):
    law = mk.invariant_law(mk.Model(lambda x, mu: np.sin(x), 0), x0=x0)
    assert (law.mean(), law.var()) == pytest.approx((x0, 0))


@pytest.mark.slow
def test_oscillators_with_no_noise_meet_at_their_mean():
    model = mk.Model(mk.models.Kuramoto().drift, 0, domain=mk.Circle())
    law = mk.invariant_law(model, x0=[1, 1.5, 2.5])
    assert (law.mean(), law.var()) == pytest.approx((5 / 3, 0), abs=1e-3)


@pytest.mark.parametrize("side", [1, -1])
def test_no_mass_of_a_scheme_slips_across_a_zero_of_the_noise(side):
    model = mk.Model(lambda x, mu: -x * np.log(side * x), lambda x, mu: x / 2)
    # Under the equation, the logarithm is normal with mean −1/8 and variance 1/8.
    law = mk.invariant_law(model, 0.02, side)
    assert side * law.mean() == pytest.approx(np.exp(-1 / 16), abs=0.02 / 4)


def test_a_schemes_invariant_law_keeps_clear_of_where_it_is_undefined():
    model = mk.Model(lambda x, mu: 1 - x, lambda x, mu: 0.3 * np.sqrt(x))
    assert mk.invariant_law(model, 0.1, 1).var() == pytest.approx(0.3**2 / 1.9)


def test_a_low_spike_on_a_slope():
    model = mk.Model(lambda x, mu: 0.1 * np.exp(-(((x - 1) / 0.002) ** 2)) - x, 1)
    # To first order, the density beyond 1 is raised by twice the spike's area.
    assert mk.invariant_law(model).mean() == pytest.approx(2e-4 / np.e, rel=2e-3)


@pytest.mark.slow
def test_a_spike_that_appears_later():
    def drift(x, mu):
        return (mu.t > 6.35) * 5 * np.exp(-(((x - 0.33) / 0.002) ** 2) / 2) - x

    at_rest = stats.norm(0, 1.9**-0.5)
    (law,) = mk.evolve_law(mk.Model(drift, 1), at_rest, h=0.1, t_end=6.5)
    area = 5 * 0.002 * np.sqrt(2 * np.pi)
    assert law.mean() == pytest.approx(0.1 * area * at_rest.pdf(0.33), rel=0.01)


def test_a_node_on_a_jump_does_not_break_a_symmetry():
    model = mk.Model(lambda x, mu: 1.2 * mu.mean() - x - np.where(x < 0, -0.1, 0.1), 1)
    assert mk.invariant_law(model).mean() == pytest.approx(0, abs=1e-10)


def test_a_second_moment_that_is_conserved_without_the_mean():
    model = mk.Model(lambda x, mu: -x / (2 * mu.expect(np.square)), 1)
    assert mk.invariant_law(model, x0=stats.norm(1, 2)).var() == pytest.approx(5)


@pytest.mark.slow
def test_a_travelling_law_stops_at_a_wall():
    model = mk.Model(
        lambda x, mu: np.tanh(mu.mean()) / 10 - 1, 0.01, domain=mk.Interval(0, np.inf)
    )
    assert mk.invariant_law(model, x0=100).mean() == pytest.approx(5e-5, rel=1e-4)


def test_a_scheme_that_needs_a_state_for_each_increment():
    def step(model, x, mu, h, dw):
        y = x + h * model.drift(x, mu)
        y += model.noise(x, mu, dw)
        return y

    model = mk.Model(lambda x, mu: -x, 1)
    scheme = mk.Scheme("in place", step, strong_order=0.5, invariant_order=1)
    (law,) = mk.evolve_law(model, 0, h=0.1, t_end=1, scheme=scheme)
    assert law.var() == pytest.approx((1 - 0.81**10) / 1.9)


@pytest.mark.parametrize("drift", [lambda x: 1 / x - x, lambda x: np.log(x - 1)])
def test_a_start_where_the_drift_is_undefined_is_refused(drift):
    with pytest.raises(ValueError, match="not defined at x=0"):
        mk.invariant_law(mk.Model(lambda x, mu: drift(x) + mu.mean(), 1), x0=0)


@pytest.mark.parametrize("side", [1, -1])
def test_a_drift_with_no_noise_ends_at_its_wall(side):
    model = mk.Model(lambda x, mu: side, 0, domain=mk.Interval(-2, 2))
    assert mk.invariant_law(model).mean() == 2 * side


def test_zeros_of_the_noise_cut_an_arc_out_of_a_circle():
    model = mk.Model(
        lambda x, mu: 2 * np.cos(x),
        lambda x, mu: pos(2 * np.sin(x)),
        domain=mk.Circle(),
    )
    # The density is proportional to the sine, between its zeros.
    law = mk.invariant_law(model, x0=1)
    assert (law.mean(), law.var()) == pytest.approx(
        (np.pi / 2, np.pi**2 / 4 - 2), abs=1e-4
    )


@pytest.mark.parametrize("side", [1, -1])
def test_an_overshoot_is_seen_before_it_saturates(side):
    def drift(x, mu):
        return -x - np.clip(1e3 * mu.mean(), -2 - side, 2 - side)

    with pytest.raises(mk.ConvergenceError, match="no invariant law"):
        mk.invariant_law(mk.Model(drift, 1), 0.1)


def test_a_scheme_must_suit_the_noise():
    with pytest.raises(ValueError, match="needs constant noise"):
        mk.invariant_law(mk.models.Multiplicative(), 0.1, scheme="leimkuhler-matthews")


@pytest.mark.slow
def test_a_mean_that_runs_away_is_refused():
    with pytest.raises(mk.ConvergenceError, match=r"no invariant law|did not settle"):
        mk.invariant_law(mk.Model(lambda x, mu: x * mu.var(), 1))


def test_a_uniform_start_stays_uniform_though_a_bump_would_travel():
    model = mk.Model(lambda x, mu: 1 + 9 * pull(x, mu), 1, domain=mk.Circle())
    law = mk.invariant_law(model, x0=stats.uniform(0, 2 * np.pi))
    assert law.pdf([0, 2, 4]) == pytest.approx(1 / (2 * np.pi))


def test_a_reflection_must_keep_the_walls_too():
    model = mk.Model(
        lambda x, mu: 0, lambda x, mu: 1 + mu.var(), domain=mk.Interval(0, 1)
    )
    assert mk.invariant_law(model, x0=0.3).mean() == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.parametrize("x0", [0.3, 5.9])
def test_a_narrow_law_is_followed_for_thousands_of_its_widths(x0):
    # A wide law would lose the pull of the sine, and end at the origin.
    def drift(x, mu):
        return attract(x, mu) + 9 * np.sin(mu.mean()) - 1e4 * mu.var() * mu.mean()

    assert mk.invariant_law(mk.Model(drift, 1e-5), x0=x0).mean() == pytest.approx(np.pi)


def test_the_drift_carries_a_law_through_a_zero_of_the_noise():
    model = mk.Model(lambda x, mu: 1 - x + mu.mean() / 2, lambda x, mu: x / 2)
    law = mk.invariant_law(model, x0=[-9, 2])
    assert (law.mean(), law.var()) == pytest.approx((2, 4 / 7))


def test_a_point_within_rounding_of_an_unstable_rest_stays_there():
    model = mk.Model(lambda x, mu: np.sin(x) * (1 + mu.var()), 0)
    assert mk.invariant_law(model, x0=2 * np.pi).mean() == pytest.approx(2 * np.pi)


def test_a_steep_feedback_is_damped_by_degrees():
    model = mk.Model(
        lambda x, mu: 1 - 300 * mu.mean() ** 3 - (0.3 - mu.mean()) * x, 0.1
    )
    exact = optimize.brentq(lambda m: 1 - 300 * m**3 - (0.3 - m) * m, 0, 0.3)
    assert mk.invariant_law(model).mean() == pytest.approx(exact)


def test_a_feedback_may_be_thousands_of_times_the_pull():
    model = mk.Model(lambda x, mu: 1 - x - 3000 * mu.mean(), 1)
    assert mk.invariant_law(model, x0=2).mean() == pytest.approx(1 / 3001)


def test_a_law_that_cools_quickly_ends_as_a_point():
    model = mk.Model(lambda x, mu: -x, lambda x, mu: 0.3 * pos(mu.var()))
    assert mk.invariant_law(model, x0=stats.norm()).std() == 0


def test_a_point_with_no_noise_moves_on_though_at_first_nothing_holds_it():
    assert mk.invariant_law(
        mk.Model(lambda x, mu: 1 - mu.mean() * x, 0)
    ).mean() == pytest.approx(1)


def test_a_scheme_that_conserves_the_mean_need_not_be_followed():
    law = mk.invariant_law(mk.Model(attract, 1), 1e-4, stats.expon())
    assert (law.mean(), law.var()) == pytest.approx((1, 1 / (2 - 1e-4)))


def test_an_extinct_population_is_checked_beside_zero_where_its_noise_is_undefined():
    model = mk.Model(lambda x, mu: -x, lambda x, mu: np.sqrt(x))
    assert mk.invariant_law(model, x0=1).mean() == 0


@pytest.mark.slow
def test_a_travelling_law_does_not_pass_through_a_wall():
    model = mk.Model(
        lambda x, mu: np.where(mu.mean() > 101, 1, -1),
        0.01,
        domain=mk.Interval(0, np.inf),
    )
    assert mk.invariant_law(model, x0=100).mean() == pytest.approx(5e-5, rel=1e-4)


def test_a_very_slow_mean_goes_hundreds_of_widths():
    model = mk.Model(lambda x, mu: attract(x, mu) + 1e-5 * (300 - mu.mean()), 1)
    assert mk.invariant_law(model).mean() == pytest.approx(300, abs=1e-3)


def test_a_thin_notch_on_a_circle():
    def notch(x):
        return 9 * np.exp(-(((x - 2) / 1e-3) ** 2) / 2)

    model = mk.Model(
        lambda x, mu: -notch(x) * (x - 2) / 1e-6, 2**0.5, domain=mk.Circle()
    )
    exact, _ = gibbs(notch, 0, 2 * np.pi, [1.99, 2, 2.01])
    assert mk.invariant_law(model, x0=5).mean() == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("height", [lambda x: 1e-7, lambda x: np.abs(x) > 12])
def test_spikes_that_are_too_low_or_too_far_do_not_count(height):
    def drift(x, mu):
        return height(x) * np.exp(-((np.sin(20 * x) / 0.1) ** 2)) - np.sign(x)

    assert mk.invariant_law(mk.Model(drift, 0.5)).var() == pytest.approx(
        1 / 32, rel=1e-3
    )


def test_a_start_that_is_split_three_ways_is_not_taken_for_two():
    model = mk.Model(lambda x, mu: -x * (x - 0.5) * (x - 1) * (x - 5) * (x - 10), 0)
    with pytest.raises(mk.ConvergenceError, match="split between regions"):
        mk.invariant_law(model, x0=[-0.1, 1.1, 9])


def test_a_start_on_a_circle_is_split_though_its_ends_meet():
    model = mk.Model(lambda x, mu: -np.sin(2 * x), 0, domain=mk.Circle())
    law = mk.invariant_law(model, x0=[0.1, 3, 6.2])
    assert law.expect(np.cos) == pytest.approx(1 / 3, abs=1e-3)


def test_a_start_with_no_noise_is_split_between_two_wells():
    law = mk.invariant_law(mk.Model(lambda x, mu: x - x**3, 0), x0=[-0.5, 0.4, 2])
    assert (*law.points[:, 0], law.mean()) == pytest.approx((-1, 1, 1 / 3), abs=1e-3)


def test_a_start_with_mass_on_a_natural_boundary_keeps_it_there():
    model = mk.Model(lambda x, mu: x * (1 - x - mu.mean() / 2), lambda x, mu: x / 2)
    with pytest.raises(mk.ConvergenceError, match="split between regions"):
        mk.invariant_law(model, x0=[0, 1])


@pytest.mark.slow
def test_a_narrow_kernel_is_not_taken_for_a_spike_at_every_node():
    def drift(x, mu):
        return mu.interact(lambda x, y: (x - y) * np.exp(-((x - y) ** 2) / 1e-4), x) - x

    # So short a force acts like a noise of a few millionths.
    (law,) = mk.evolve_law(mk.Model(drift, 1), stats.norm(), h=0.1, t_end=0.2)
    assert law.var() == pytest.approx(0.81**2 + 0.181, abs=1e-4)


@pytest.mark.slow
def test_a_kernel_with_a_pole_puts_none_in_the_drift_of_a_law():
    def drift(x, mu):
        return 1e-3 * mu.interact(lambda x, y: 1 / (x - y), x, skip_self=True) - x

    # By Itô's formula for x², 2 var = 1 + 0.001.
    law = mk.invariant_law(mk.Model(drift, 1), x0=stats.norm())
    assert law.var() == pytest.approx(1.001 / 2, abs=2e-4)


def test_the_check_passes_over_a_weightless_tail_where_the_drift_is_undefined():
    model = mk.Model(lambda x, mu: 1e-3 * np.sqrt(7.5 + x) - x, 2**0.5)
    assert mk.invariant_law(model, 0.1).var() == pytest.approx(1 / 0.95, rel=1e-3)


@pytest.mark.parametrize(("drift", "high"), [(-1e-40, np.inf), (0, 1e-40)])
def test_constant_coefficients_give_a_point_a_length_in_any_unit(drift, high):
    model = mk.Model(
        lambda x, mu: drift + 0 * mu.mean(), 1e-40, domain=mk.Interval(0, high)
    )
    assert mk.invariant_law(model).mean() / 1e-40 == pytest.approx(0.5)
