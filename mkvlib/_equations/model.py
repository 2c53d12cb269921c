"""A McKean-Vlasov equation, and the checks on what its coefficients return."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._inputs.arguments import Array, count, real_array
from .._inputs.printing import printable
from .._storage import Data, Stored, is_ours, without
from .domain import Side, Space
from .measure import Measure, as_law, in_space, require_weighed

Coefficient = Callable[[Array, Measure], Any]
_FLOAT = np.dtype(float)


class Model(Stored):
    r"""The equation :math:`dX = b(X, \mu)\,dt + \sigma(X, \mu)\,dW`, with μ the law of X.

    Parameters
    ----------
    drift : callable
        ``drift(x, mu)``, where ``x`` has shape ``(..., N, d)`` and ``mu`` is a
        `Measure`. It returns an array shaped like ``x``, or a constant. It sees other
        particles through ``mu`` alone, and must not write into ``x``.
    diffusion : number, d numbers or callable
        ``diffusion(x, mu)`` broadcasts to ``x``, and each coordinate of each particle
        gets its own noise. With `noise_dim` it is a d × m matrix, or a function that
        returns one for each particle, with shape ``(..., N, d, m)``.
    dim : int
        The dimension d.
    noise_dim : int, optional
        The number m of Brownian motions that drive one particle, for matrix noise.
    domain : Interval, Circle or list, optional
        Reflecting walls or a circle for every coordinate, or a list with one of these,
        or None, for each. The coefficients are called only inside it.
    common_diffusion : number, d numbers or callable, optional
        Adds :math:`\sigma^0(X, \mu)\,dW^0`, given as a diagonal `diffusion` is. All the
        particles of a replica share W⁰, so μ is random: it is the law of X given W⁰.

    Examples
    --------
    >>> import numpy as np, mkvlib as mk
    >>> model = mk.Model(drift=lambda x, mu: mu.mean() - x, diffusion=0.5)
    >>> x = np.array([[0.0], [4.0]])
    >>> model.drift(x, mk.Measure(x))
    array([[ 2.],
           [-2.]])

    Common noise moves all the particles of a replica alike:

    >>> tide = mk.Model(lambda x, mu: 0, diffusion=0, common_diffusion=1)
    >>> run = mk.simulate(tide, 0, n_particles=50, replicas=3, h=0.1, t_end=1, rng=0)
    >>> len(np.unique(run.final))
    3
    """

    # All that the coefficients read of the law, if that follows a closed recursion.
    _reads: ClassVar[Literal["nothing", "the mean", "anything"]] = "anything"
    # The domain on which laws settle, if the paths themselves are not kept in it.
    _settles_on: ClassVar[Side] = None
    _precision = float(np.finfo(float).eps)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A subclass may change the coefficients, so it inherits no claim about them.
        cls._reads = vars(cls).get("_reads", "anything")
        cls._settles_on = vars(cls).get("_settles_on")

    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient | ArrayLike,
        dim: int = 1,
        noise_dim: int | None = None,
        *,
        domain: Side | Sequence[Side] = None,
        common_diffusion: Coefficient | ArrayLike | None = None,
    ) -> None:
        self.dim = count("dim", dim)
        self.noise_dim = None if noise_dim is None else count("noise_dim", noise_dim)
        if not callable(drift):
            raise TypeError(
                f"drift must be a function, not {drift!r:.60}: "
                "write drift=lambda x, mu: ..."
            )
        self._drift = require_arguments("drift", drift, "x, mu")
        self._space = Space.of(domain, self.dim)
        self._domain = tuple(domain) if isinstance(domain, Sequence) else domain
        self._diffusion = self._read_noise("diffusion", diffusion, self.noise_dim)
        self._common = (
            None
            if common_diffusion is None
            else self._read_noise("common_diffusion", common_diffusion, None)
        )
        if isinstance(self._common, np.ndarray) and not self._common.any():
            self._common = None

    def __repr__(self) -> str:
        name = type(self).__name__
        return printable(f"<{name}: dim={self.dim}, noise_dim={self.noise_dim}>")

    @property
    def domain(self) -> Side | tuple[Side, ...]:
        """The domain that was given, or None."""
        return self._domain

    @property
    def state_space(self) -> Space:
        """The domain of every coordinate, with ``axis(k)``, ``fold(x)`` and ``gap(x, y)``."""
        return self._space

    @property
    def has_common_noise(self) -> bool:
        """Whether the particles of a replica share a Brownian motion."""
        return self._common is not None

    @property
    def has_constant_noise(self) -> bool:
        """Whether the noise was given as numbers. A function may be constant too."""
        return not (callable(self._diffusion) or callable(self._common))

    @property
    def law_dependence(self) -> str:
        """What a named model declares that it reads: "nothing", "the mean" or "anything"."""
        return self._reads

    @property
    def precision(self) -> float:
        """The machine epsilon of the coarsest type that a coefficient has returned."""
        return self._precision

    @property
    def n_motions(self) -> int:
        """The number of Brownian motions that a particle has to itself."""
        return self.noise_dim or self.dim

    def drift(self, x: Array, mu: Measure) -> Array:
        """Return b(x, μ), checked to broadcast to ``x``."""
        return self._evaluate("drift", self._drift, x, mu, x.shape)

    def diffusion(self, x: Array, mu: Measure) -> Array:
        """Return σ(x, μ), checked to broadcast to ``x``, or to ``(..., N, d, m)``."""
        if not callable(self._diffusion):
            return self._diffusion
        if self.noise_dim is None:
            return self._evaluate("diffusion", self._diffusion, x, mu, x.shape)
        wanted = (*x.shape, self.noise_dim)
        value = self._evaluate("diffusion", self._diffusion, x, mu, wanted)
        if value.shape[-2:] != wanted[-2:]:
            raise _shape_error("diffusion", value, x, wanted)
        return value

    def common_diffusion(self, x: Array, mu: Measure) -> Array:
        """Return σ⁰(x, μ), checked to broadcast to ``x``. It is zero if none was given."""
        if callable(self._common):
            return self._evaluate("common_diffusion", self._common, x, mu, x.shape)
        return np.zeros(()) if self._common is None else self._common

    def noise(self, x: Array, mu: Measure, dw: Array) -> Array:
        """Return σ(x, μ) ΔW for increments ``dw``, whatever the shape of the noise.

        With common noise, ΔW⁰ is in d more columns of ``dw``, and σ⁰ ΔW⁰ is added.
        """
        sigma, own = self.diffusion(x, mu), dw
        if self._common is None and self.noise_dim is None:
            return sigma * dw
        if self._common is not None:
            own = dw[..., : self.n_motions]
        if self.noise_dim is None:
            noise = sigma * own
        else:
            noise = np.einsum("...ij,...j->...i", sigma, own)
        if own is dw or own.shape == dw.shape:
            return noise
        return noise + self.common_diffusion(x, mu) * dw[..., own.shape[-1] :]

    def covariance(self, x: Array, mu: Measure) -> Array:
        """Return a = σσᵀ for a particle's own noise, with shape ``(..., N, d, d)``."""
        sigma = self.diffusion(x, mu)
        if self.noise_dim is None:
            sigma = np.broadcast_to(sigma, x.shape)[..., None] * np.eye(self.dim)
        return np.broadcast_to(sigma @ sigma.swapaxes(-1, -2), (*x.shape, self.dim))

    def _to_data(self) -> Data:
        return {name: value for name, value in vars(self).items() if name != "_space"}

    def _from_data(self, data: Data) -> None:
        vars(self).update(data, _space=Space.of(data["_domain"], data["dim"]))

    def _read_noise(
        self, name: str, given: Any, columns: int | None
    ) -> Coefficient | Array:
        if callable(given):
            return require_arguments(name, given, "x, mu")
        sigma = real_array(name, given)
        sigma.flags.writeable = False
        if sigma.shape not in ([(self.dim, columns)] if columns else [(), (self.dim,)]):
            matrix = ", or set noise_dim and give a dim × noise_dim matrix"
            raise ValueError(
                f"{name} has shape {sigma.shape}, with dim={self.dim} and "
                f"noise_dim={self.noise_dim}. Give a number or dim numbers"
                f"{matrix if name == 'diffusion' else ''}."
            )
        return sigma

    def _evaluate(
        self,
        name: str,
        function: Coefficient,
        x: Array,
        mu: Measure,
        wanted: tuple[int, ...],
    ) -> Array:
        if self._space:
            x = self._space.nearest(x)
            if isinstance(mu, Measure):
                mu = in_space(mu, self._space)
        returned = function(x, mu)
        if isinstance(mu, Measure):
            require_weighed(name, mu)
        value = np.asarray(returned)
        if value.dtype is not _FLOAT:
            if value.dtype.kind not in "biuf":
                raise TypeError(
                    f"{name} must return real numbers, not {returned!r:.60}."
                )
            if value.dtype.kind == "f":
                seen = float(np.finfo(value.dtype).eps)
                vars(self)["_precision"] = max(self._precision, seen)
            value = value.astype(float, copy=False)
        if value.shape != wanted or wanted[x.ndim - 2] == self.dim:
            _require_shape(name, function, x, mu, value, wanted)
            if name == "drift" and value.ndim and value.shape[-1] != self.dim:
                raise _shape_error(name, value, x, wanted)
        return value


class NamedModel(Model):
    """A model whose coefficients and exact formulas are fixed by its parameters."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(
                f"{name} is fixed, since the coefficients were built from it: make a "
                f"new {type(self).__name__}."
            )
        super().__setattr__(name, value)

    def _to_data(self) -> Data:
        if not is_ours(self):  # a user's subclass may be made in any way
            return super()._to_data()
        built = vars(type(self)(**self._parameters(vars(self))))
        return without(vars(self), "_precision", *(n for n in built if n[0] == "_"))

    def _from_data(self, data: Data) -> None:
        if not is_ours(self):
            return super()._from_data(data)
        type(self).__init__(self, **self._parameters(data))
        vars(self).update(data | vars(self))

    @classmethod
    def _parameters(cls, data: Data) -> Data:
        return {name: data[name] for name in inspect.signature(cls).parameters}


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be an instance of mkvlib.Model, not {model!r:.60}: write "
            "mk.Model(drift, diffusion), or call a named one, as in mk.models.Linear()."
        )


def require_one_law(model: Model, task: str, mend: str) -> None:
    if model.has_common_noise:
        raise ValueError(
            f"{task} needs a law that is not random, but with common_diffusion the law "
            f"depends on the path of the common noise. {mend}."
        )


def settling(model: Model, task: str) -> Model:
    """Return the model whose invariant law is meant, on the domain where it settles."""
    require_model(model)
    require_one_law(model, task, "Average over time and replicas with simulate")
    if model._settles_on is None:
        return model
    return Model(
        model._drift,
        model._diffusion,
        model.dim,
        model.noise_dim,
        domain=model._settles_on,
    )


def require_arguments(name: str, function: Any, arguments: str) -> Any:
    """Return `function`, if it can be called with the comma-separated `arguments`."""
    try:
        inspect.signature(function).bind(*arguments.split(","))
    except ValueError:  # some compiled functions have no signature to check
        pass
    except TypeError:
        raise TypeError(
            f"{name} must be a function of ({arguments}): write lambda {arguments}: ..."
        ) from None
    return function


def _require_shape(
    name: str,
    function: Coefficient,
    x: Array,
    mu: Measure,
    value: Array,
    wanted: tuple[int, ...],
) -> None:
    n = x.shape[-2]
    fits = _broadcasts(value.shape, wanted)
    lacks_axes = value.ndim < len(wanted)
    if fits and n > 1 and (n in value.shape if lacks_axes else value.shape == wanted):
        # When N = d, an axis of particles looks like one of coordinates. A call on a
        # single particle tells them apart.
        one = x[..., :1, :]
        if isinstance(mu, Measure):  # that particle is no longer one of its own
            mu = as_law(mu)
        try:
            with np.errstate(all="ignore"):
                shape = np.shape(function(one, mu))
        except IndexError:  # as from x[1], meant for the second coordinate
            raise _shape_error(name, value, x, wanted) from None
        fits = _broadcasts(shape, one.shape + wanted[x.ndim :]) and (
            shape == value.shape or not lacks_axes
        )
    if not fits:
        raise _shape_error(name, value, x, wanted)


def _broadcasts(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    sizes = zip(shape[::-1], wanted[::-1], strict=False)
    return len(shape) <= len(wanted) and all(got in (1, size) for got, size in sizes)


def _shape_error(
    name: str, value: Array, x: Array, wanted: tuple[int, ...]
) -> Exception:
    return ValueError(
        f"{name} returned shape {value.shape} for x of shape {x.shape}; it must return "
        f"shape {wanted}, with a row for each particle, or a constant. Keep the "
        "coordinates on the last axis, as in x[..., :1], keepdims=True or "
        "np.stack(..., axis=-1), and set noise_dim if the diffusion is a matrix."
    )
