"""A multistart search for wells that a cloud of particles has never visited.

Probes start at distances from one spread to a billion, wherever the noise could carry a
particle, and follow the drift until they rest. They move by the extragradient method
(Korpelevich, Ekonomika i Matematicheskie Metody 12, 1976), which damps oscillations.
Particles are then released in each well, with noise, and should join the cloud in time.
The search can miss a well whose basin is small for its distance. Lengths are in spreads:
each coordinate's mean absolute deviation in the cloud.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..._equations import scales
from ..._equations.clock import NO_TIME
from ..._equations.measure import trusted_measure
from ..._equations.model import Coefficient, Model
from ..._inputs.arguments import Array
from ..._inputs.errors import AccuracyWarning
from ..._laws.step_size import Controller
from ..._schemes.heun import HEUN
from .coupling import Apart, CoupledSystems, Escape

# Rays from the cloud. They are few on the line, which has only two directions, and where
# each point of the measure costs a kernel. The measure then has few points too.
_RAYS, _FEW_RAYS, _KERNEL_POINTS = 48, 8, 32
_RUNGS = 32  # probes on each ray, closer together near the cloud
# The furthest probe, in doublings of the spread. The shorter reaches are for coefficients
# that raise an error far out, as a table does beyond its ends.
_REACHES = 30, 8, 4, 2
_APPROACH, _WATCHED = 64, 24  # steps of a probe: to find a well, and then to rest in it
# In one step a probe's velocity may change by this share, or move it by this many spreads.
_RELATIVE, _ABSOLUTE = 0.6, 0.01
_CONTROLLER = Controller(power=1, least_factor=0.1)
_RESTING = 0.25  # a resting probe's net movement, as a share of the length of its path
_ESCAPED = 1e3  # a probe has escaped at this multiple of the distance where it started
_DISTINCT, _MOST_WELLS = 0.5, 6  # wells that are fewer spreads apart count as one
# The particles released in each well, the gap in spreads at which they have joined the
# cloud, and the stages after which a gap that is still closing is taken on trust.
_RELEASED, _JOINED, _MOST_STAGES = 256, 0.25, 256


class WellSearch:
    """The search around `cloud`, whose coordinates have these `spreads`."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        model: Model,
        cloud: Array,
        spreads: Array,
        is_pairwise: bool,
        rng: np.random.Generator,
    ) -> None:
        self.model, self.space, self.rng = model, model.state_space, rng
        self.centre, self.spreads = scales.location(cloud, space=self.space), spreads
        self.sample = rng.choice(cloud, _RELEASED)
        few = self.sample[:_KERNEL_POINTS] if is_pairwise else self.sample
        self.mu = trusted_measure(few, NO_TIME, self.space, is_law=True)
        self.n_rays = _FEW_RAYS if is_pairwise or model.dim == 1 else _RAYS
        dw = rng.standard_normal((_RELEASED, model.n_motions))
        noise = model.noise(self.sample, self.mu, dw) ** 2 / spreads
        # The usual speed of each coordinate in the cloud, from the drift and the noise.
        self.speeds = (np.abs(self.drift(self.sample)) + noise).mean(axis=0)

    def drift(self, x: Array) -> Array:
        """Return the drift at points of any shape, with the measure frozen at the cloud."""
        return self._frozen(self.model.drift, x)

    @np.errstate(all="ignore")
    def warn_of_other_wells(self, h: float, stacklevel: int) -> None:
        """Warn if particles released in another well do not come back to the cloud."""
        model, wells = self.model, np.vstack(self.wells(self.drift))
        if not len(wells):
            return
        columns = (model.noise_dim,) if model.noise_dim else ()
        frozen = Model(
            lambda x, mu: self.drift(x),
            lambda x, mu: self._frozen(model.diffusion, x, *columns),
            model.dim,
            model.noise_dim,
            domain=model.domain,
        )
        # A coordinate that never moves is a particle's own parameter, and stays as it is.
        released = np.where(self.speeds > 0, wells[:, None], self.sample)
        run = CoupledSystems(
            frozen, np.stack([self.sample, *released]), h, HEUN, self.rng
        )
        try:
            run.merge(_JOINED, _MOST_STAGES)
        except (Apart, Escape):
            worst = wells[
                np.argmax([run.rest.gap(run.home, x).size for x in run.x[1:]])
            ]
            warnings.warn(
                f"Particles released at ({', '.join(f'{c:.4g}' for c in worst)}) do not "
                "join the others: they stay in another well, or escape. The noise leads "
                "there too rarely for particles to weigh the wells, so the result may "
                "show only those that x0 fell into.",
                AccuracyWarning,
                stacklevel=stacklevel + 2,  # past this method and its decorator
            )

    @np.errstate(all="ignore")
    def wells(self, drift: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Return the distinct points where `drift` rests, and the nearest that escapes."""
        for reach in _REACHES:
            with suppress(ValueError, LookupError, ArithmeticError):
                starts = self._probes(reach)
                ends, rests = self._descend(drift, starts)
                near, far = (self.distances(x, self.centre) for x in (starts, ends))
                escapes = far > _ESCAPED * (1 + near)
                nearest = starts[escapes][np.argsort(near[escapes])[:1]]
                return self._distinct(ends[rests]), nearest
        return self.sample[:0], self.sample[:0]

    @np.errstate(all="ignore")
    def is_reachable(self, rays: Array, dw: Array) -> Array:
        """Say how far along `rays` (k, n, d) each coordinate can go, with noise `dw` (k, m).

        It cannot pass a point where its noise vanishes and changes sign, as when
        a population dies out, or a point where the coefficients have no value.
        """
        x = rays.reshape(-1, self.model.dim)
        noise = self.model.noise(x, self.mu, np.repeat(dw, rays.shape[1], axis=0))
        signs = np.sign(noise + 0 * self.drift(x)).reshape(rays.shape)
        return np.logical_and.accumulate(signs == signs[:, :1], axis=1)

    def distances(self, x: Array, y: Array) -> Array:
        return self.length(self.space.gap(x, y))

    def length(self, moves: Array) -> Array:
        """Return lengths in spreads, in the coordinate where they are largest."""
        return np.abs(moves / self.spreads).max(axis=1)

    def _probes(self, reach: int) -> Array:
        """Return points on rays from the cloud, in directions that its noise can take."""
        origins = self.sample[: self.n_rays]
        dw = self.rng.standard_normal((self.n_rays, self.model.n_motions))
        dw[1::2] = -dw[::2]  # opposite pairs, so that no side is left out by chance
        kicks = self.model.noise(origins, self.mu, dw)
        kicks = scales.ratio(kicks, self.length(kicks)[:, None])
        rungs = (np.arange(_RUNGS) + self.rng.random((self.n_rays, 1))) / _RUNGS
        lengths = 2 ** (reach * rungs**2) * (np.arange(_RUNGS) > 0)
        rays = origins[:, None] + lengths[..., None] * kicks[:, None]
        is_kept = (
            self.is_reachable(rays, dw).all(axis=-1) & (self.length(kicks) > 0)[:, None]
        )
        return self.space.fold(np.vstack([self.centre, rays[is_kept]]))

    def _descend(
        self, drift: Callable[[Array], Array], x: Array
    ) -> tuple[Array, Array]:
        """Follow `drift` from `x`, each probe with its own step. Say which come to rest."""
        # Each coordinate gets its own unit of time, so that slow ones arrive too. But that
        # would spoil a sum that the drift and a noise matrix both conserve.
        rates = self.speeds / self.spreads
        rates = np.where((rates > 0) & (not self.model.noise_dim), rates, rates.max())
        h = np.full((len(x), 1), _RELATIVE)
        for iterations in _APPROACH, _WATCHED:
            start, allowed = x, np.zeros_like(x)
            for _ in range(iterations):
                move = h * drift(x) / rates
                ahead = h * drift(self.space.nearest(x + move)) / rates
                tolerance = _RELATIVE * self.length(move) + _ABSOLUTE
                error = (self.length(ahead - move) / tolerance)[:, None]
                x = np.where(error <= 1, self.space.nearest(x + ahead), x)
                slack = _RESTING * np.abs(ahead) + _ABSOLUTE * h * self.spreads
                allowed += np.where(error <= 1, slack, 0)
                h = h * _CONTROLLER.factor(error)
        return x, np.asarray((np.abs(self.space.gap(x, start)) < allowed).all(axis=1))

    def _distinct(self, x: Array) -> Array:
        """Pick among `x` by farthest-point sampling, beginning from the cloud's centre."""
        picked: list[int] = []
        distances = self.distances(x, self.centre)
        while len(picked) < _MOST_WELLS and distances.max(initial=0) > _DISTINCT:
            picked.append(int(distances.argmax()))
            distances = np.minimum(distances, self.distances(x, x[picked[-1]]))
        return x[picked]

    def _frozen(self, coefficient: Coefficient, x: Array, *columns: int) -> Array:
        rows = x.reshape(-1, self.model.dim)
        values = np.broadcast_to(coefficient(rows, self.mu), rows.shape + columns)
        return values.reshape(x.shape + columns)
