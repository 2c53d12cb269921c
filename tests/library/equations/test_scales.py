import numpy as np
import pytest

import mkvlib as mk
from mkvlib._equations import scales
from mkvlib._equations.domain import Space


@pytest.mark.parametrize("weights", [None, np.array([0.5, 0.25, 0.25])])
def test_each_coordinate_has_its_own_location_and_scale(weights):
    line, units = np.array([0.0, 1.0, 5.0]), np.array([1e-200, -1e200])
    mean, distance = (2, 2) if weights is None else (1.5, 1.75)
    assert scales.location(line, weights) == pytest.approx(mean)
    assert scales.scale(line, weights) == pytest.approx(distance)
    replicas = np.stack([line[:, None] * units] * 4)
    assert scales.location(replicas, weights) / units == pytest.approx(mean)
    assert scales.scale(replicas, weights) / abs(units) == pytest.approx(distance)
    assert scales.rounding(replicas) / abs(units) / 2**-52 == pytest.approx(5)


def test_a_bump_across_the_end_of_a_circle_is_narrow():
    space = Space.of([mk.Circle(10), None], 2)
    x = np.array([[9.7, 9.7], [0.1, 0.1]])
    assert scales.location(x, space=space) == pytest.approx([9.9, 4.9])
    assert scales.scale(x, space=space) == pytest.approx([0.2, 4.8])
    assert scales.scale(x[:, 0], space=Space.of(mk.Circle(10), 1)) == pytest.approx(0.2)


def test_a_ratio_needs_no_floor():
    assert list(scales.ratio([0, 1, 1e-300], [0, 0, 2e-300])) == [0, np.inf, 0.5]
