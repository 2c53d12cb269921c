"""Wells that particles never visit are found, and other models get no false alarm."""

import numpy as np
import pytest
from scipy import integrate, interpolate, stats

import mkvlib as mk
from tests.library.planar import planar


def two_wells(x, y, mu):
    return x - x * x * x, -y


def three_wells(x):
    return -x * (12 + x * x * (6 * x * x - 20))


def tilted(x):
    """Its second well, near -2, holds a share of about exp(-3 / noise²)."""
    return -x * (x + 1.6) * (x + 2)


TABLE = np.linspace(-4, 4, 81)
TABULATED = interpolate.interp1d(TABLE, TABLE - TABLE**3)  # an error beyond its ends

HIDDEN = {
    "noise as a function": (planar(two_wells, lambda x, y, mu: (0.2, 0.2)), None),
    "noise that varies": (planar(two_wells, lambda x, y, mu: (0.1 + y * y, 0.2)), None),
    "a scheme's law": (planar(two_wells, 0.2), 0.1),
    "a million spreads away": (planar(two_wells, 3e-6), None),
    "wells in a slow coordinate": (
        planar(lambda x, y, mu: (x - x * x * x, -200 * y), 0.2),
        0.004,
    ),
    "noise in the velocity alone": (
        planar(lambda x, v, mu: (v, x - x * x * x - 0.3 * v), [0, 0.1]),
        None,
    ),
    "a table": (planar(lambda x, y, mu: (TABULATED(x), -y), 0.2), None),
    "an escape": (planar(lambda x, y, mu: (x - x * x, -y), 0.1), None),
    "a circle": (
        planar(lambda x, y, mu: (-np.sin(2 * x), -np.sin(y)), 0.2, domain=mk.Circle()),
        None,
    ),
    "a wall": (
        planar(lambda x, y, mu: (x - 0.5, -y), 0.1, domain=[mk.Interval(0, 1), None]),
        None,
    ),
}
HARMLESS = {
    "quick hops": planar(two_wells, 0.9),
    "a well beyond a zero of the noise": planar(two_wells, lambda x, y, mu: (x / 5, 1)),
    "wells of a coordinate with no noise": planar(two_wells, [0, 1]),
    "a force that is bounded": planar(lambda x, y, mu: (-np.tanh(x), -y), 1),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_cloud_warns_of_a_well_that_it_never_visited(name, seed):
    model, h = HIDDEN[name]
    with pytest.warns(mk.AccuracyWarning, match="another well") as caught:
        mk.invariant_law(model, h, [1, 0], rng=seed, cloud_size=200)
    assert caught[0].filename == __file__


def test_wells_that_were_visited_in_the_wrong_shares(seed):
    model = planar(lambda x, y, mu: (x * (1 - x) * (1.2 + x), -y), 0.15)
    with pytest.warns(mk.AccuracyWarning, match="another well"):
        mk.invariant_law(model, rng=seed, cloud_size=200)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", HARMLESS)
def test_no_false_alarm(name, seed):
    mk.invariant_law(HARMLESS[name], x0=[1, 0], rng=seed, cloud_size=200)


def test_a_sum_that_drift_and_noise_conserve_raises_no_alarm(seed):
    reactions = np.array([[-1.0, 0], [1, -1], [0, 1]])
    model = mk.Model(
        lambda x, mu: -(x @ reactions * [4, 1]) @ reactions.T,
        reactions * [2, 1],
        dim=3,
        noise_dim=2,
    )
    law = mk.invariant_law(model, x0=1, rng=seed, cloud_size=200)
    assert law.points.sum(axis=1) == pytest.approx(3)


def test_a_slow_coordinate_far_out_is_not_taken_for_a_well(seed):
    model = mk.Model(lambda x, mu: -np.tanh(x) * [1, 0.004], [1, 0.004**0.5], dim=2)
    law = mk.invariant_law(model, x0=stats.logistic(0, 0.5), rng=seed, cloud_size=300)
    assert law.var() == pytest.approx(np.pi**2 / 12, rel=5 * (3.2 / 300) ** 0.5)


def test_a_particle_keeps_its_own_parameter(seed):
    model = planar(lambda x, centre, mu: (centre - x, 0), [1, 0])
    x0 = np.column_stack([np.zeros(400), np.linspace(-3, 3, 400)])
    law = mk.invariant_law(model, x0=x0, rng=seed, cloud_size=400)
    assert np.diff(law.points).var() == pytest.approx(0.5, rel=5 * (2 / 400) ** 0.5)


def gibbs_average(f, drift, noise):
    x = np.linspace(-4, 4, 40_001)
    exponent = 2 * integrate.cumulative_trapezoid(drift(x), x, initial=0) / noise**2
    return np.average(f(x), weights=np.exp(exponent - exponent.max()))


@pytest.mark.parametrize("others", [None, [-0.1, 0.1]])
def test_an_expectation_in_one_of_three_wells_is_refused(others, seed):
    model = mk.Model(lambda x, mu: three_wells(x), 0.5)
    with pytest.raises(
        mk.ConvergenceError, match=r"invariant_law\(model, x0=x0\)\.expect"
    ):
        mk.stationary_expectation(
            model, np.square, 0, tolerance=0.01, rng=seed, other_starts=others
        )
    exact = gibbs_average(np.square, three_wells, 0.5)
    assert mk.invariant_law(model, x0=0).expect(np.square) == pytest.approx(exact, 1e-4)


def test_an_expectation_in_the_plane_warns_of_such_wells(seed):
    model = planar(lambda x, y, mu: (three_wells(x), -10 * y), 0.5)
    with pytest.warns(mk.AccuracyWarning, match="another well") as caught:
        mk.stationary_expectation(
            model, lambda z: z[..., 0], 0, tolerance=0.1, rng=seed
        )
    assert caught[0].filename == __file__


def test_on_the_line_a_well_with_no_mass_is_no_obstacle(seed):
    model = mk.Model(lambda x, mu: tilted(x), 0.1)
    result = mk.stationary_expectation(model, np.square, 0, tolerance=3e-4, rng=seed)
    assert (
        abs(result.value - gibbs_average(np.square, tilted, 0.1)) < 1.5 * result.error
    )


def test_a_second_equilibrium_is_found_wherever_the_origin_is(seed):
    model = mk.Model(lambda x, mu: mu.mean() + 1 - (x + 1) ** 3, 0.05)
    with pytest.raises(mk.ConvergenceError, match="No unique equilibrium"):
        mk.stationary_expectation(model, np.square, 0, tolerance=0.01, rng=seed)


@pytest.mark.slow
def test_particles_released_in_a_well_keep_their_own_parameters(seed):
    def drift(z, mu):
        return np.stack([z[..., 0] - z[..., 0] ** 3, 0 * z[..., 1]], -1)

    # A warning of another well would fail the test.
    model = mk.Model(drift, [0.8, 0], dim=2)
    law = mk.invariant_law(model, x0=[0, stats.norm()], rng=seed, cloud_size=1000)
    assert abs(law.mean()[0]) < 5 / 1000**0.5
