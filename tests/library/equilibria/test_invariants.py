"""Conserved moments and symmetries are found where they are, and nowhere else."""

import numpy as np
import pytest
from scipy import stats

import mkvlib as mk
from mkvlib._equilibria.invariants import Trials
from tests.library.grid_models import mean, planar, rotor
from tests.library.known_laws import attract, pos

BOX = mk.Interval(0, 1)


def trials(model, centre=0.4, width=0.2):
    nodes = centre + width * np.random.default_rng(1).uniform(-2, 2, (24, model.dim))
    return Trials(model, np.full(model.dim, centre), np.full(model.dim, width), nodes)


def genes(x, mu):
    return pos(x * (1 - x))


def exchange(x, y, mu):
    return mean(mu, 1) - x, mean(mu) - y


# The numbers of conserved moments, and of continuous symmetries.
KEPT = {
    "a linear model": (mk.models.Linear(), 0, 0),
    "a flock": (mk.Model(attract, 1), 1, 1),
    "a flock with a weak pull": (
        mk.Model(lambda x, mu: attract(x, mu) - 1e-6 * x, 1),
        0,
        0,
    ),
    "a flock in a wind": (mk.Model(lambda x, mu: attract(x, mu) + 1, 1), 0, 1),
    "a gas": (mk.Model(attract, lambda x, mu: pos(2 * mu.var())), 2, 2),
    "ranks": (mk.Model(lambda x, mu: 1 - 3 * mu.cdf(x) ** 2, 1), 1, 1),
    "ranks with a weak pull": (
        mk.Model(lambda x, mu: 1 - 2 * mu.cdf(x) - 1e-5 * x, 1),
        0,
        0,
    ),
    "a drift that jumps": (mk.Model(lambda x, mu: -np.sign(x - 0.4), 1), 0, 0),
    "walls that noise hits": (mk.Model(attract, 1, domain=BOX), 0, 0),
    "walls that drift hits": (
        mk.Model(lambda x, mu: x - mu.mean(), 0, domain=BOX),
        0,
        0,
    ),
    "walls that nothing hits": (mk.Model(attract, genes, domain=BOX), 1, 0),
    "oscillators": (mk.Model(mk.models.Kuramoto().drift, 1, domain=mk.Circle()), 0, 1),
    "a sum of means": (planar(exchange, 1), 2, 1),
    "one mean of two": (planar(lambda x, y, mu: (mean(mu) - x, -y), 1), 1, 1),
    "a mean beside a wall": (mk.Model(attract, 1, dim=2, domain=[None, BOX]), 1, 1),
    "a rotor": (rotor(1.0), 0, 1),
}


@pytest.mark.parametrize("name", KEPT)
def test_what_a_model_keeps(name):
    model, moments, symmetries = KEPT[name]
    tried = trials(model)
    assert (len(tried.conserved().rows), len(tried.generators())) == (
        moments,
        symmetries,
    )


def test_a_mean_is_kept_between_walls_that_nothing_hits():
    law = mk.invariant_law(mk.Model(attract, genes, domain=BOX), x0=stats.beta(2, 1))
    assert (law.mean(), law.var()) == pytest.approx((2 / 3, 2 / 27), abs=1e-6)


def test_a_model_that_is_undefined_at_a_trial_law_conserves_nothing():
    model = mk.Model(lambda x, mu: np.log(mu.var() - 0.5) * attract(x, mu), 1)
    assert not len(trials(model).conserved().rows)


def test_a_mean_is_conserved_in_single_precision():
    model = mk.Model(lambda x, mu: attract(x, mu).astype("f4"), 1)
    assert len(trials(model).conserved().rows) == 1


@pytest.mark.parametrize("side", [1, -1])
def test_trial_laws_keep_to_where_the_law_lies(side):
    model = mk.Model(
        lambda x, mu: mu.expect(lambda y: np.log(side * y)) * attract(x, mu), 1
    )
    nodes = side * np.linspace(0.01, 9, 20)[:, None]
    assert len(Trials(model, np.full(1, side), np.ones(1), nodes).conserved().rows) == 1
