"""A run that has gone astray says so, its advice works, and an ordinary run is quiet."""

import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import mkvlib as mk
from tests.library.known_laws import LINE, PLANE
from tests.library.symmetries import Change, outcome

STIFF = mk.Model(lambda x, mu: -x - 1000 * (x - mu.mean()), 1.0)
GAS = mk.Model(lambda x, mu: mu.interact(lambda x, y: (y - x) * abs(y - x), x), 1.0)
LOGISTIC = mk.Model(lambda x, mu: x * (1 - x / 1e6), lambda x, mu: 0.1 * x)
FAST = mk.Model(lambda x, mu: -250 * x, 1.0)
FAST_MEAN = mk.Model(lambda x, mu: -x - 250 * (mu.mean() - 2), 1.0)
SPRING = mk.Model(lambda x, mu: (x - [3, 0]) @ [[0, -2500], [1, -10]], [0, 1], dim=2)
OUTLIER = np.append(np.zeros(19), 300)

# A model, x0, t_end, a scheme, what is said, and the equation's mean with its tolerance.
ASTRAY = {
    "stiff, split": (STIFF, 5, 2, "split-step", "Freezing", (0.677, 0.7)),
    "stiff, tamed": (STIFF, 5, 2, "tamed", "Taming", (0.677, 0.7)),
    "stiff, euler": (STIFF, 5, 2, "euler", "unstable", (0.677, 0.7)),
    "gas, split": (GAS, OUTLIER, 2, "split-step", "Freezing", (15, 1.6)),
    "gas, tamed": (GAS, OUTLIER, 2, "tamed", "Taming", (15, 1.6)),
    "logistic": (LOGISTIC, 1e5, 10, "tamed", "Taming", (9.9e5, 8e4)),
    **{f"fast, {s}": (FAST, 0, 1, s, "unstable", (0, 0.12)) for s in mk.schemes},
    "fast mean": (FAST_MEAN, 0, 1, "split-step", "unstable", (2, 0.12)),
    "spring": (SPRING, 0, 2, "euler", "unstable", (3, 0.01)),
}


def simulate(model, x0, t_end, scheme, seed, **options):
    options = {"n_particles": 20, "h": 0.01, "rng": seed} | options
    return mk.simulate(model, x0, t_end=t_end, scheme=scheme, **options)


@pytest.mark.parametrize("name", ASTRAY)
def test_the_warning_names_the_cause_and_its_advice_works(name, seed):
    model, x0, t_end, scheme, cause, (mean, tolerance) = ASTRAY[name]
    with pytest.warns(mk.AccuracyWarning, match=cause) as caught:
        run = simulate(model, x0, t_end, scheme, seed)
    assert caught[0].message.run is run and caught[0].filename == __file__
    (advised,) = re.findall(r"scheme='(.*?)'", str(caught[0].message))
    final = simulate(model, x0, t_end, advised, seed).final
    assert final[:, 0].mean() == pytest.approx(mean, abs=tolerance)


@pytest.mark.parametrize("name", [n for n in ASTRAY if ASTRAY[n][3] != "tamed"])
def test_the_warning_comes_in_any_units(name, seed):
    model, x0, t_end, scheme, *_ = ASTRAY[name]
    change = Change.random(model, np.random.default_rng(seed))
    if scheme == "leimkuhler-matthews":
        change = Change(change.factor, change.shift, change.order, change.time)
    arguments = change.model(model), change.initial(x0), t_end * change.time, scheme
    _, said = outcome(lambda: simulate(*arguments, seed, h=0.01 * change.time))
    assert said == ["AccuracyWarning"]


@pytest.mark.parametrize("scheme", ["euler", "split-step"])
def test_the_advice_after_an_overflow_or_of_a_smaller_step_works(scheme, seed):
    with pytest.raises(mk.DivergenceError, match="smaller h, or scheme='implicit'"):
        simulate(STIFF, 5, 4, "euler", seed)
    mean = simulate(STIFF, 5, 0.1, scheme, seed, h=5e-5).final.mean()
    assert mean == pytest.approx(5 * np.exp(-0.1), abs=5 * (0.1 / 20) ** 0.5)


@pytest.mark.parametrize(
    ("drift", "domain"),
    [
        (lambda x, mu: 300 * (1 - x), mk.Interval(0, 2)),
        (lambda x, mu: -300 * x, mk.Interval(0, np.inf)),
        (lambda x, mu: -1000 * np.sin(x), mk.Circle()),
        (lambda x, mu: 130 * (x - x**3), None),
    ],
)
def test_an_instability_that_is_folded_or_chaotic_is_reported(drift, domain, seed):
    model = mk.Model(drift, 0.1, domain=domain)
    with pytest.warns(mk.AccuracyWarning, match="unstable"):
        simulate(model, 1, 1, "euler", seed, n_particles=500)


def test_batches_may_be_unstable_where_the_whole_sum_is_not(seed):
    model = mk.Model(lambda x, mu: 150 * mu.interact(lambda x, y: y - x, x), 1.0)
    assert is_quiet(model, 0, 0.5, "euler", seed)
    with pytest.warns(mk.AccuracyWarning, match="unstable"):
        simulate(model, 0, 0.5, "euler", seed, batch_size=2)


def test_taming_that_holds_back_the_spread_alone_is_reported(seed):
    model, x0 = mk.Model(lambda x, mu: -x, 1.0), np.linspace(-1e4, 1e4, 20)
    with pytest.warns(mk.AccuracyWarning, match="Taming"):
        simulate(model, x0, 1, "tamed", seed)


def test_a_pair_a_large_system_and_an_executor_are_audited_too(seed):
    options = {"h": 0.01, "t_end": 1, "rng": seed}
    with pytest.warns(mk.AccuracyWarning, match="h=0.01 is unstable"):
        mk.simulate_pair(FAST, 0, n_particles=5, y_h=0.001, **options)
    with pytest.warns(mk.AccuracyWarning, match="Freezing"):
        mk.simulate(STIFF, 5, n_particles=3000, scheme="split-step", **options)
    with ThreadPoolExecutor(1) as pool, pytest.warns(mk.AccuracyWarning) as caught:
        mk.simulate(FAST, 0, n_particles=1, replicas=3, executor=pool, **options)
    assert len(caught) == 1


def test_the_audit_costs_a_few_calls_however_long_the_run():
    for scheme, most in ("euler", 6), ("tamed", 30):
        calls = []
        model = mk.Model(lambda x, mu, calls=calls: calls.append(1) or -x, 1.0)
        simulate(model, 1, 40, scheme, 0)
        assert 4000 < len(calls) <= 4000 + most


def is_quiet(*arguments, **options):
    return "AccuracyWarning" not in outcome(lambda: simulate(*arguments, **options))[1]


ROTOR = mk.Model(
    lambda x, mu: (1 - (x * x).sum(-1, keepdims=True)) * x + x @ [[0, 2], [-2, 0]],
    0.3,
    dim=2,
)
ORDINARY = {
    "linear": (mk.models.Linear(), 6),
    "multiplicative": (mk.models.Multiplicative(), 0.5),
    "curve": (mk.models.Curve(), 1),
    "well": (mk.models.DoubleWell(), stats.norm()),
    "well from afar": (mk.models.DoubleWell(), 10),
    "kuramoto": (mk.models.Kuramoto(), stats.uniform(0, 6)),
    "gas": (GAS, stats.norm()),
    "growth": (mk.Model(lambda x, mu: x / 2, 1.0), 1),
    "limit cycle": (ROTOR, 0.01),
    "pendulum": (mk.Model(lambda x, mu: x @ [[0, -1], [1, 0]], [0, 1], dim=2), 0),
    "ranks": (mk.Model(lambda x, mu: 0.5 - mu.cdf(x), 1.0), 0),
    "friction": (mk.Model(lambda x, mu: -np.sign(x), 1.0), 0),
    "at rest": (mk.Model(lambda x, mu: -np.sign(x), 0), 0.105),
}


@pytest.mark.parametrize("scheme", ["euler", "tamed", "split-step"])
@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_run_is_quiet(name, scheme, seed):
    model, x0 = ORDINARY[name]
    for n, t_end in (1, 1), (1, 3), (30, 0.5), (30, 3):
        assert is_quiet(model, x0, t_end, scheme, seed, n_particles=n)


# With h = 0.01 these are stiff, or so wide or far away that taming does hold them back.
TOO_FAST = {"fast clock", "normal, narrow and far", "conserved centre"}


@pytest.mark.parametrize("name", [n for n in LINE | PLANE if n not in TOO_FAST])
def test_the_models_of_the_table_are_quiet(name, seed):
    model, starts, *_ = (LINE | PLANE)[name]
    for scheme in "euler", "tamed":
        assert is_quiet(model, starts[0], 2, scheme, seed)


@pytest.mark.parametrize("t_end", np.arange(20, 28, 0.5))
def test_a_limit_cycle_is_no_instability(t_end):
    def van_der_pol(z, mu):
        x, v = z[..., 0], z[..., 1]
        return np.stack([v, 2 * (1 - x * x) * v - x], -1)

    # A warning would fail the test.
    model = mk.Model(van_der_pol, 0, dim=2)
    run = mk.simulate(model, [2, 0], n_particles=1, h=0.02, t_end=t_end)
    assert np.abs(run.final[:, 0]) < 2.1


def test_taming_may_lag_for_a_few_steps_from_far_away():
    model = mk.Model(lambda x, mu: -(x**3), 0)
    run = mk.simulate(model, 10, n_particles=1, h=0.05, t_end=20, scheme="tamed")
    assert run.final == pytest.approx(40**-0.5, rel=0.05)
