import numpy as np
import pytest
from scipy import linalg, stats

import mkvlib as mk
from tests.library.grid_models import LIGHT_FRICTION, rotators, stated_error


def test_the_linear_model_from_a_point():
    model, times = mk.models.Linear(), [0, 0.01, 0.37, 1]
    first, *laws = mk.evolve_law(model, 6.0, t_end=1, save_at=times)
    assert (first.mean(), first.var()) == (6, 0)
    for t, law in zip(times[1:], laws, strict=True):
        exact = model.law(t, 6.0)
        assert abs(law.var() / exact.var() - 1) < stated_error(law) <= 1e-5
        assert mk.wasserstein(law, exact) < 1e-5 * exact.std()


def test_it_is_the_reference_for_the_weak_error_of_euler():
    model = mk.models.DoubleWell()
    exact, coarse, fine = (
        mk.evolve_law(model, stats.uniform(), h=h, t_end=1)[0].mean()
        for h in (None, 0.02, 0.01)
    )
    assert (coarse - exact) / (fine - exact) == pytest.approx(2, abs=0.03)


def test_a_short_pulse_after_t0_is_seen():
    model = mk.Model(lambda x, mu: stats.norm.pdf(mu.t, 18, 0.05) - x, 1.0)
    (law,) = mk.evolve_law(model, 0.0, t0=10, t_end=19)
    assert law.mean() == pytest.approx(np.exp(0.05**2 / 2 - 1), abs=1e-6)


def test_weak_noise_far_from_rest():
    (law,) = mk.evolve_law(mk.Model(lambda x, mu: -x, 1e-3), 100.0, t_end=2)
    assert law.mean() == pytest.approx(100 * np.exp(-2), abs=1e-7)
    assert law.var() == pytest.approx(1e-6 * (1 - np.exp(-4)) / 2, rel=1e-5)


def test_from_a_wall():
    model = mk.Model(lambda x, mu: 0, 1.0, domain=mk.Interval(0, np.inf))
    (law,) = mk.evolve_law(model, 0.0, t_end=4)
    assert law.mean() == pytest.approx(stats.halfnorm(scale=2).mean(), abs=1e-5)


@pytest.mark.slow
def test_a_kinetic_law_in_the_plane():
    start = stats.multivariate_normal([1, 0], [[0.4, 0.1], [0.1, 0.6]])
    first, law = mk.evolve_law(LIGHT_FRICTION, start, t_end=1, save_at=[0, 1])
    flow = linalg.expm([[0, 1], [-2, -0.1]])
    settled = np.diag([0.5, 1])
    assert first.cov() == pytest.approx(start.cov)
    assert law.mean() == pytest.approx(
        linalg.expm([[0, 1], [-1, -0.1]])[:, 0], abs=1e-5
    )
    assert law.cov() == pytest.approx(
        settled + flow @ (start.cov - settled) @ flow.T, abs=1e-5
    )


@pytest.mark.slow
def test_a_periodic_law_keeps_its_swing():
    times = np.linspace(20, 100, 161)
    laws = mk.evolve_law(rotators(0.125), stats.vonmises(4), t_end=100, save_at=times)
    heights = np.array([law.expect(np.sin) for law in laws])
    assert np.ptp(heights[:80]) == pytest.approx(np.ptp(heights[80:]), rel=0.05)
    assert np.ptp(heights) > 0.5


@pytest.mark.parametrize(
    "model, x0, options, kind, words",
    [
        (mk.Model(lambda x, mu: -x, 1, dim=3), 0, {}, ValueError, "not 3"),
        (
            mk.Model(lambda x, mu: -x, 1, common_diffusion=1),
            0,
            {},
            ValueError,
            "common",
        ),
        (mk.models.Linear(), 0, {"save_at": [2]}, ValueError, "t_end=1"),
        (
            mk.models.Linear(),
            stats.t(3),
            {},
            mk.ConvergenceError,
            "x0 has a tail too heavy",
        ),
        (mk.models.Linear(sigma=0), 1, {}, mk.ConvergenceError, "noise does not reach"),
        (
            LIGHT_FRICTION,
            0,
            {"save_at": np.linspace(0, 1, 10**5)},
            ValueError,
            "stored_values",
        ),
    ],
)
def test_a_refusal_names_its_cause(model, x0, options, kind, words):
    with pytest.raises(kind, match=words):
        mk.evolve_law(model, x0, t_end=1, **options)


DECAY = mk.Model(lambda x, mu: -x, 1, dim=2)


@pytest.mark.parametrize(
    ("x0", "mean", "variance"),
    [
        ([[0, 1], [2, 5]], [1, 3], [1, 4]),
        (stats.multivariate_normal([1, 2], [[1, 0.5], [0.5, 2]]), [1, 2], [1, 2]),
        ([stats.norm(1), stats.gamma(9)], [1, 9], [1, 9]),
    ],
)
def test_the_initial_law_may_be_saved_in_the_plane(x0, mean, variance):
    (law,) = mk.evolve_law(DECAY, x0, t_end=1, save_at={0})
    assert (*law.mean(), *law.var()) == pytest.approx((*mean, *variance), rel=1e-4)
    (again,) = mk.evolve_law(DECAY, law, t_end=0)
    assert (again.points == law.points).all()


@pytest.mark.parametrize(
    ("x0", "mean", "variance"),
    [
        ([stats.binom(2, 0.5), 3], [1, 3], [0.5, 0]),
        (stats.multivariate_normal([1, 3], np.diag([0.5, 0]), True), [1, 3], [0.5, 0]),
    ],
)
@pytest.mark.slow
def test_a_start_in_the_plane_needs_no_density(x0, mean, variance):
    (law,) = mk.evolve_law(DECAY, x0, t_end=1)
    assert law.mean() == pytest.approx(np.array(mean) / np.e, abs=1e-4)
    assert law.var() == pytest.approx(
        0.5 + (np.array(variance) - 0.5) / np.e**2, abs=1e-4
    )


def test_the_steps_of_the_equation_respect_their_limit(monkeypatch):
    monkeypatch.setattr(mk.limits, "steps", 5)
    with pytest.raises(ValueError, match=r"limits\.steps"):
        mk.evolve_law(mk.models.DoubleWell(), 1, t_end=20)


@pytest.mark.slow
def test_ranks_are_read_on_a_grid_that_travels():
    model = mk.Model(lambda x, mu: 20 + mu.quantile(0.5) - x, 1)
    (law,) = mk.evolve_law(model, 0, t_end=3)
    assert (law.mean(), law.var()) == pytest.approx(
        (60, (1 - np.exp(-6)) / 2), abs=1e-4
    )


@pytest.mark.slow
def test_a_pulse_is_felt_by_a_law_that_hardly_changes():
    model = mk.Model(lambda x, mu: 50.0 * (0.6 < mu.t < 0.62), 1)
    (law,) = mk.evolve_law(model, stats.norm(0, 10), t_end=1)
    assert law.mean() == pytest.approx(1, abs=1e-4)
