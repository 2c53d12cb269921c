"""The check of an invariant law passes exact laws, and rejects those that are near."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import mkvlib as mk
from mkvlib._equilibria.grid_check import weak_residual
from mkvlib._equilibria.line import self_consistency as line
from mkvlib._equilibria.particles.cloud_check import cloud_verdict
from mkvlib._laws.discrete import DiscreteLaw
from mkvlib._laws.interpolant import Chart
from mkvlib._particles.loop import State

ORNSTEIN = mk.Model(lambda x, mu: mu.mean() / 2 - x, 2**0.5)  # with the law N(0, 1)


def kinetic_drift(z, mu):
    x, v = z[..., :1], z[..., 1:]
    return np.concatenate([v, mu.mean()[..., :1] - 2 * x - 0.1 * v], axis=-1)


KINETIC = mk.Model(kinetic_drift, [0, 0.2**0.5], dim=2)  # with variances ½ and 1


def normal(mean=0.0, variance=1.0):
    x = np.linspace(-9, 9, 901)
    w = stats.norm(mean, variance**0.5).pdf(x)
    return DiscreteLaw(x, w / w.sum(), chart=Chart(x))


def atom(x):
    return DiscreteLaw(np.array([x]), np.ones(1))


def residual(model, law, **options):
    beside, mu = 0 if law.is_density else 0.3, law.measure(0.0)
    return weak_residual(
        model, law.x[:, None], law.w, mu, beside=beside, **options
    ).size


def test_on_a_grid():
    assert residual(ORNSTEIN, normal()) < 1e-6
    for wrong in normal(mean=0.02), normal(variance=1.02), atom(0.0):
        assert residual(ORNSTEIN, wrong) > 5e-3


def test_a_step_tells_the_schemes_law_from_the_equations():
    def step(x, rule):
        return 0.95 * x + 0.1**0.5 * rule.values[:, None]

    stepped = normal(variance=1 / (1 - 0.05 / 2))
    residuals = [residual(ORNSTEIN, law, step=step) for law in (stepped, normal())]
    assert residuals[0] < 1e-6 < 5e-3 < residuals[1]


def test_a_point_mass_at_an_edge_that_the_drift_leaves():
    genes = mk.Model(
        lambda x, mu: 0.05 * (1 - 2 * x), lambda x, mu: np.sqrt(np.abs(x * (1 - x)))
    )
    assert residual(genes, atom(1.0)) > 0.01


@pytest.mark.parametrize(
    ("shift", "heat", "passes"),
    [(0, 1, True), (0, 0, False), (0, 1.5, False), ([0, 0.1], 1, False)],
    ids=["exact", "point mass", "heated", "shifted"],
)
def test_in_a_cloud(shift, heat, passes, seed):
    rng = np.random.default_rng(seed)
    x = shift + rng.normal(size=(10_000, 2)) * np.sqrt(heat * np.array([0.5, 1]))
    assert cloud_verdict(KINETIC, State(x), rng).passes == passes


def heated(law):
    return DiscreteLaw(1.05 * law.x, law.w, chart=Chart(1.05 * law.x))


def rippled(law):
    """Such masses make the check's own quadrature so poor that it could excuse anything."""
    w = law.w * (1 + (-1) ** np.arange(len(law.w)) / 2)
    return replace(heated(law), w=w / w.sum())


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda law: law.shifted(0.05), "fails its check"),
        (heated, "fails its check"),
        (rippled, "too rough"),
    ],
    ids=["shifted", "heated", "rippled"],
)
def test_a_solver_that_errs_is_caught(spoil, words, monkeypatch):
    solve = line.speed_measure
    monkeypatch.setattr(line, "speed_measure", lambda *given: spoil(solve(*given)))
    with pytest.raises(mk.ConvergenceError, match=words):
        mk.invariant_law(ORNSTEIN)


def test_a_slow_swing_round_a_circle_is_no_cycle():
    rotor = mk.Model(lambda x, mu: 1.5 - np.sin(x), 0.1, domain=mk.Circle())
    law = mk.invariant_law(rotor)
    # With little noise, the density is nearly one over the speed.
    assert law.weights @ np.sin(law.points) == pytest.approx(1.5 - 1.25**0.5, abs=1e-3)
    with pytest.raises(mk.ConvergenceError, match="with no noise"):
        mk.invariant_law(mk.Model(lambda x, mu: 1.5 - np.sin(x), 0, domain=mk.Circle()))


@pytest.mark.parametrize("h", [None, 0.1])
def test_a_uniform_start_stays_uniform_though_unstable(h):
    def drift(x, mu):
        return mu.interact(lambda x, y: (y - x) * (abs(y - x) < 0.1), x)

    model = mk.Model(drift, 0.01, domain=mk.Circle(1))
    law = mk.invariant_law(model, h, stats.uniform())
    assert law.ppf([0.1, 0.55]) == pytest.approx([0.1, 0.55], abs=1e-4)
