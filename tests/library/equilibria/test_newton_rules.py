"""For each special rule of the solvers on tensor-product grids, a model that needs it."""

import numpy as np
import pytest
from scipy import optimize, stats

import mkvlib as mk
from mkvlib._equilibria.fokker_planck import confirmation
from tests.library.grid_models import mean, on_grid, planar, pull, well, well_mean

CRITICAL = 0.955978


def oscillators(speed, coupling=2.0, pinning=0.0):
    def drift(x, mu):
        return speed + coupling * pull(x, mu) - pinning * np.sin(4 * x)

    return mk.Model(drift, 1, domain=mk.Circle())


def means(laws):
    return [float(law.mean()) for law in laws]


@pytest.mark.parametrize("speed", [1, 1e-4])
def test_a_travelling_bump_is_no_equilibrium(speed):
    (law,) = mk.equilibria(oscillators(speed))
    assert law.pdf([0, 1, 2]) == pytest.approx(1 / (2 * np.pi))


def test_a_travelling_bump_has_no_stability():
    with pytest.raises(ValueError, match="not invariant"):
        mk.stability(oscillators(1), mk.invariant_law(oscillators(0)))


@pytest.mark.slow
def test_a_branch_of_travelling_bumps_is_left_out():
    diagram = mk.bifurcation_diagram(lambda p: oscillators(max(p, 0)), -1.1, 1)
    assert [len(diagram.at(p)) for p in (-0.5, 0.5)] == [2, 1]


@pytest.mark.slow
def test_a_travelling_bump_in_the_plane_is_named():
    def drift(x, y, mu):
        field = mu.expect(lambda z: np.exp(1j * z[..., 0]))[..., 0]
        return 0.05 + 2 * (field * np.exp(-1j * x)).imag, -y

    with pytest.raises(mk.ConvergenceError, match="oscillates"):
        on_grid(planar(drift, 1, domain=[mk.Circle(), None]))


def test_a_law_far_from_the_equilibrium_is_refused():
    with pytest.raises(ValueError, match="not invariant"):
        mk.stability(mk.models.Linear(), stats.norm(0.3, 0.65))


def test_a_solver_that_errs_is_caught(monkeypatch):
    solve, warmer = confirmation.solve, mk.Model(lambda x, mu: -x, 1.1)
    monkeypatch.setattr(confirmation, "solve", lambda _, *given: solve(warmer, *given))
    with pytest.raises(mk.ConvergenceError, match="fails its check"):
        mk.equilibria(mk.Model(lambda x, mu: -x, 1))


def test_a_linear_equation_has_one_law():
    (law,) = mk.equilibria(mk.Model(lambda x, mu: x - x**3, 0.3))
    assert law.cdf(0) == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("side", [1, -1])
def test_a_box_limits_the_places_that_are_searched(side):
    model = mk.Model(lambda x, mu: mu.mean() - x + np.sin(mu.mean()), 0.1)
    laws = mk.equilibria(model, box=sorted([2.9 * side, 3.4 * side]))
    assert means(laws) == pytest.approx([side * np.pi])


def test_a_box_far_from_the_origin_needs_no_hint():
    model = mk.Model(
        lambda x, mu: 9 * (mu.mean() - 50.5), 1, domain=mk.Interval(50, 51)
    )
    field = optimize.brentq(lambda m: 0.5 / np.tanh(9 * m) - 1 / (18 * m) - m, 0.1, 1)
    assert means(mk.equilibria(model)) == pytest.approx(50.5 + field * np.arange(-1, 2))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (mk.Model(lambda x, mu: -x, lambda x, mu: np.sqrt(1 + x * x)), "too heavy"),
        (mk.Model(lambda x, mu: 0, 1), "Nothing holds the law together"),
        (mk.Model(lambda x, mu: 1 - np.sqrt(x + 1), 1), "not finite at x"),
    ],
)
def test_a_search_that_no_grid_can_make_says_why(model, words):
    with pytest.raises(mk.ConvergenceError, match=f"{words}.*Try invariant_law"):
        mk.equilibria(model)


def test_a_search_that_finds_nothing_says_so():
    with pytest.warns(mk.AccuracyWarning, match="found no invariant law"):
        assert not mk.equilibria(mk.Model(lambda x, mu: 1 + mu.mean() - x, 1))


def test_a_heavy_tail_in_the_plane_is_named():
    model = planar(lambda x, y, mu: (-2 * x / (1 + x * x), -y), 1)
    with pytest.raises(mk.ConvergenceError, match="tail too heavy"):
        on_grid(model)


@pytest.mark.slow
def test_the_plane_just_below_a_bifurcation_is_right_or_refused():
    sigma = CRITICAL - 1e-5
    try:
        law = on_grid(
            planar(lambda x, y, mu: (mean(mu) - x * x * x, -y), sigma), [1, 0]
        )
    except mk.ConvergenceError as error:
        assert "at a bifurcation" in str(error)
    else:
        assert law.mean()[0] == pytest.approx(well_mean(sigma), abs=1e-4)


@pytest.mark.slow
def test_eigenvalues_with_time_scales_far_apart():
    model = mk.Model(lambda x, mu: -x * [1, 1000], [1, 1000**0.5], dim=2)
    assert mk.stability(model, stats.norm(0, 0.5**0.5)).rate == pytest.approx(
        1, abs=1e-3
    )


@pytest.mark.slow
def test_a_closed_branch_is_followed_once():
    def family(p):
        return mk.Model(lambda x, mu: mu.mean() - x + 1 - p * p - mu.mean() ** 2, 2)

    diagram = mk.bifurcation_diagram(family, -1.3, 1.2)
    assert [point.kind for point in diagram.bifurcations] == ["fold", "fold"]
    assert [point.parameter for point in diagram.bifurcations] == pytest.approx([-1, 1])
    assert means(diagram.at(0.6)) == pytest.approx([-0.8, 0.8])
    assert diagram.at(1.1) == []


@pytest.mark.slow
def test_a_double_branch_point_leads_to_a_bump_in_each_of_four_wells():
    # The searches miss the short stretch of parameters on which the branches exist.
    diagram = mk.bifurcation_diagram(
        lambda p: oscillators(0, 1.2 - 30 * (p - 0.38) ** 2, pinning=0.5), 0, 1
    )
    angles = [
        np.angle(field)
        for law in diagram.at(0.38)
        if abs(field := law.expect(lambda x: np.exp(1j * x))) > 0.1
    ]
    assert {0, 1, 2, 3} <= set(np.round(np.array(angles) / (np.pi / 2), 3) % 4)


def test_a_diagram_draws_the_modulus_of_a_complex_mean():
    diagram = mk.bifurcation_diagram(lambda p: oscillators(0, p), 1.9, 2)
    for f in None, lambda x: np.exp(1j * x):
        heights = np.hstack([line.get_ydata() for line in diagram.plot(f).lines])
        assert np.nanmax(heights) == pytest.approx(0.831462, abs=1e-4)
    with pytest.raises(ValueError, match="one value for each"):
        diagram.plot(lambda x: np.hstack([x, x]))


def test_a_diagram_with_no_bifurcation_says_so():
    assert "no bifurcation" in repr(mk.bifurcation_diagram(well, 1.1, 1.2))


def test_a_multiple_eigenvalue_is_listed_whole():
    free = mk.Model(lambda x, mu: 0, 1, domain=mk.Circle())
    values = mk.stability(free, mk.equilibria(free)[0]).eigenvalues
    assert values == pytest.approx(-(np.arange(1, 6).repeat(2) ** 2) / 2, rel=1e-3)
    values = mk.stability(
        mk.Model(lambda x, mu: -x, 2**0.5, dim=2), stats.norm()
    ).eigenvalues
    assert values[:5] == pytest.approx([-1, -1, -2, -2, -2], abs=1e-3)


def test_the_response_to_a_quantile():
    model = mk.Model(lambda x, mu: mu.quantile(0.5) / 2 - x, 2**0.5)
    assert mk.stability(model, stats.norm()).rate == pytest.approx(0.5, abs=1e-4)


def test_a_small_sample_may_stand_for_a_law(seed):
    sample = np.random.default_rng(seed).normal(0, 2.4**-0.5, 60)
    assert mk.stability(mk.models.Linear(), sample).rate == pytest.approx(0.8)


def test_a_search_from_an_absorbing_origin_asks_for_a_box():
    model = mk.Model(
        lambda x, mu: x * (1 - x), lambda x, mu: 0.3 * x, domain=mk.Interval(0, np.inf)
    )
    with pytest.raises(mk.ConvergenceError, match="Start elsewhere, by x0 or by a box"):
        mk.equilibria(model)
    assert means(mk.equilibria(model, box=(0.5, 2))) == pytest.approx([1 - 0.3**2 / 2])


@pytest.mark.slow
def test_a_slight_tilt_unfolds_a_pitchfork():
    diagram = mk.bifurcation_diagram(lambda sigma: well(sigma, 1e-4), 0.8, 1.1)
    assert [point.kind for point in diagram.bifurcations] == ["fold"]


@pytest.mark.parametrize("gap", [2e-3, 1e-3, 2e-4])
def test_all_three_laws_are_found_just_below_a_pitchfork(gap):
    outer = well_mean(CRITICAL - gap)
    laws = mk.equilibria(well(CRITICAL - gap))
    assert means(laws) == pytest.approx([-outer, 0, outer], abs=1e-5)
