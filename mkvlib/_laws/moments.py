"""Generalised moments: the means of a few smooth functions, which tell nearby laws apart.

Every grid solver compares laws by these. Unlike the Wasserstein distance they need no
density, take signed masses, and are cheap. The checks have other functions, in `weak_form`.
"""

import math

import numpy as np

from .._equations.domain import Domain
from .._inputs.arguments import Array

# From this many scales out a square grows only linearly and a wave stops, so that a
# law with a mean has all of these moments.
_REACH = 8
_HARMONICS = 8  # on a circle, where a law can have many bumps
_SWINGS = 3  # a path this many times as long as its range has gone to and fro
_RIPPLE = 0.1  # a swing below this share of another moment's range is no oscillation


def moment_functions(
    x: Array, centre: float, scale: float, domain: Domain, waves: int = 2
) -> Array:
    """Return, as rows, z = (x − centre) / scale, about z²/2, and cosines and then sines.

    On the line these have so many `waves`, with the wave numbers ½, 1, 1½ and so on.
    """
    z = (x - centre) / scale
    if domain.is_periodic:
        turn = 2 * math.pi * scale / domain.width
        angle, count = turn * z, _HARMONICS
        z, chord = np.sin(angle) / turn, 2 * np.sin(angle / 2) / turn
    else:
        chord, angle, count = z, _levelled(z) / 2, waves
    powers = np.tile(np.exp(1j * angle), (count, 1)).cumprod(axis=0)
    return np.concatenate([[z, chord * _levelled(chord) / 2], powers.real, powers.imag])


def _levelled(z: Array) -> Array:
    return z / np.hypot(1, z / _REACH)


def swing(series: Array) -> float:
    """Return the largest range of a column of `series` that goes to and fro, or else zero."""
    span, travel = np.ptp(series, axis=0), np.abs(np.diff(series, axis=0)).sum(axis=0)
    swings = (travel > _SWINGS * span) & (span > _RIPPLE * span.max())
    return float(span.max(initial=0, where=swings))
