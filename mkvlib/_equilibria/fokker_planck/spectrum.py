"""The rightmost eigenvalues of the Jacobian J of the Fokker-Planck equation.

A small grid has all its eigenvalues computed. A large one has the band Arnoldi method
applied to (s − J)⁻¹, which spans the same spaces as the Cayley transform (Meerbergen and
Roose, "Matrix transformations for computing rightmost eigenvalues of large sparse
non-symmetric eigenvalue problems", 1996). The Ritz values are ranked by real part, not by
distance from s, and one that has not converged keeps all those to its left waiting. So a
pair far from the real axis is not passed over. ARPACK ranks by distance, and starts from one
vector, which hides the double eigenvalues that symmetries bring.
"""

from typing import NamedTuple

import numpy as np

from ..._equations.model import Model
from ..._inputs.arguments import Array
from ..._inputs.limits import require_within
from ..._laws.fokker_planck.density import Density
from ..._laws.fokker_planck.linearised import Linearised
from ..._laws.fokker_planck.operator import FokkerPlanck
from ..._laws.refinement import Unresolved
from .neutral import Neutral

# The Krylov space starts from this many vectors, is looked at each time that it has grown
# by the second, and ends at the third.
_BAND, _STRIDE, _LARGEST = 2, 20, 400
# A Ritz value has converged once its residual, as a change of eigenvalue, is this share of s.
_CONVERGED = 1e-5
# Each system with s − J is solved well below that, so that its error does not show.
_INNER_TOLERANCE = 1e-7
# Vectors are measured in L²(1/π), where A is dissipative, down to this share of π's peak.
_LEAST_WEIGHT = 1e-6
# Real parts closer than this share of the particles' own rate are not told apart.
RESOLUTION = 1e-7


class Spectrum(NamedTuple):
    """Eigenvalues, rightmost first, without the zeros of the mass and of what is neutral."""

    values: Array
    vectors: Array  # as columns
    neutral: int
    rate: float  # at which particles cross the law

    @property
    def n_unstable(self) -> int:
        return int((self.values.real > RESOLUTION * self.rate).sum())


def spectrum(
    model: Model, density: Density, neutral: Neutral, count: int, shift: float = 1.0
) -> Spectrum:
    """Return every unstable eigenvalue, and `count` more."""
    operator, w = FokkerPlanck(model, density.grid), density.w
    rates = operator.rates(density, operator.coefficients(w))
    rate, zeros = float(np.exp(np.log(rates).mean())), neutral.count(operator, w)
    linearised = Linearised(operator, w, shift * rate)
    if operator.is_dense:
        # The rank-one term moves the zero of the total mass far to the left.
        far = 2 * np.abs(linearised.matrix).sum(axis=0).max()
        values, vectors = np.linalg.eig(
            linearised.matrix + linearised.response - far * w[:, None]
        )
    else:
        values, vectors = _arnoldi(linearised, count + zeros, _BAND)
    kept = np.argsort(np.abs(values))[zeros:]
    kept = kept[rightmost_first(values[kept], RESOLUTION * rate)]
    # A complex pair, or a multiple eigenvalue, is not cut in two.
    last = values[kept[: count + (values[kept].real > 0).sum() + 1][-1]]
    kept = kept[values[kept].real >= last.real - _CONVERGED * rate]
    return Spectrum(values[kept].astype(complex), vectors[:, kept], zeros, rate)


def rightmost_first(values: Array, tie: float) -> Array:
    """Return the order by real part, with ties by frequency and each pair together."""
    order = np.argsort(-values.real)
    groups = np.cumsum(np.diff(values.real[order], prepend=np.inf) < -tie)
    return order[np.lexsort((-values.imag[order], np.abs(values.imag[order]), groups))]


def _arnoldi(linearised: Linearised, wanted: int, band: int) -> tuple[Array, Array]:
    """Return Ritz pairs from the right, with `wanted` stable ones."""
    w, shift = linearised.w, linearised.shift
    largest = min(_LARGEST, len(w) - band - 1)
    require_within(
        "stored_values", largest * len(w), "Use particles in place of a grid"
    )
    weight = np.sqrt(
        (np.abs(w) + _LEAST_WEIGHT * w.max()) * linearised.operator.grid.volumes
    )
    basis, images = (
        np.zeros((largest + band, len(w))),
        np.zeros((largest + band, largest)),
    )
    basis[:band] = _first_vectors(linearised, weight, band)
    for size in range(1, largest + 1):
        image = (
            linearised.solve(basis[size - 1] * weight, rtol=_INNER_TOLERANCE) / weight
        )
        images[: size + band, size - 1] = _orthonormalise(image, basis[: size + band])
        if size == largest or (size % _STRIDE == 0 and size > _STRIDE):
            values, mixes = _converged(images[: size + band, :size], shift)
            stable = (values.real < RESOLUTION * shift).sum()
            if stable >= wanted:
                break
    else:
        raise Unresolved(
            "The rightmost eigenvalues do not converge: the time scales are far apart."
        )
    # A band shows an eigenvalue at most as many times as it has vectors.
    if (
        band <= _copies(values, shift)[: len(values) - stable + wanted].max()
        and band < 4 * _BAND
    ):
        return _arnoldi(linearised, wanted, 2 * band)
    return values, (basis[:size] * weight).T @ mixes


def _copies(values: Array, shift: float) -> Array:
    return (np.abs(values - values[:, None]) < _CONVERGED * shift).sum(axis=0)


def _orthonormalise(v: Array, basis: Array) -> Array:
    """Make the last row of `basis` from `v`, and return the coordinates of `v` in all rows."""
    coordinates = np.zeros(len(basis))
    for _ in range(2):  # Gram-Schmidt twice keeps the basis orthogonal
        parts = basis[:-1] @ v
        v = v - parts @ basis[:-1]
        coordinates[:-1] += parts
    coordinates[-1] = np.linalg.norm(v)
    basis[-1] = v / coordinates[-1]
    return coordinates


def _first_vectors(linearised: Linearised, weight: Array, band: int) -> Array:
    """Return orthonormal rows: noise, and the response to it, where any instability lies."""
    rng = np.random.default_rng(0)
    noise = linearised.relax((rng.standard_normal((band, len(weight))) * weight).T).T
    rows = []
    for v in noise:
        response = linearised.relax(linearised.respond(rng.permutation(v) - v.mean()))
        parts = np.array([v, response]) / weight
        rows.append(sum(part / (np.linalg.norm(part) or 1) for part in parts))
    return np.linalg.qr(np.transpose(rows))[0].T


def _converged(images: Array, shift: float) -> tuple[Array, Array]:
    size = images.shape[1]
    inverses, mixes = np.linalg.eig(images[:size])
    values = shift - 1 / inverses
    errors = np.linalg.norm(images[size:] @ mixes, axis=0) / np.abs(inverses) ** 2
    order = np.argsort(-values.real)
    order = order[np.logical_and.accumulate(errors[order] < _CONVERGED * shift)]
    return values[order], mixes[:, order]
