"""Brownian increments: replayable, drawn in blocks, and the same on any number of threads.

The numbers that one step needs are cut into lanes, in a way that depends on their shape
alone. Each lane has a generator of its own, so it does not matter which thread or which
machine draws it, or how many steps ahead.
"""

import math
import os
from collections.abc import Container, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._inputs.arguments import Array, Seed, count, generator, positive, real_array
from .._inputs.limits import require_within
from .._inputs.timegrid import TimeGrid
from .._storage import Data, Stored, without

# These three decide which numbers a seed gives.
_MOST_GROUPS = 16
_MOST_LANES = 8
_NARROWEST_LANE = 1024

_BLOCK_VALUES = 2**20
# A small system's blocks stay in the cache, and the next is drawn while one is used.
_BLOCK_STEPS = 512


# For each lane, a step and the state of its generator before that step.
Places = dict[tuple[int, ...], tuple[int, Any]]


class _Lane(NamedTuple):
    key: tuple[int, ...]
    rng: np.random.Generator
    place: slice  # in a flattened increment
    marks: list[tuple[int, Any]]


class Brownian(Stored):
    """Brownian paths on a grid of step `h`, which several runs can share.

    Only a seed is stored, and the increments are drawn again for each use. Pass it as
    ``noise=`` to runs with the same numbers of particles and replicas, whose steps are
    multiples of `h`: each sums the fine increments over its own steps. The paths begin
    where a run begins, at its ``t0``, and include any common noise.

    Examples
    --------
    >>> import numpy as np, mkvlib as mk
    >>> path, model = mk.Brownian(0.01, rng=0), mk.Model(lambda x, mu: 0, diffusion=1)
    >>> coarse = mk.simulate(model, 0, n_particles=3, h=0.5, t_end=1, noise=path)
    >>> np.allclose(coarse.final, sum(path.increments((3, 1), t_end=1)))
    True
    """

    def __init__(self, h: float, rng: Seed = None) -> None:
        self.h = positive("h", h)
        self._entropy = generator(rng).integers(2**32, size=4).tolist()

    def increments(self, shape: tuple[int, ...], t_end: float) -> Iterator[Array]:
        """Iterate over the increments up to `t_end`, of `shape` (N, m) or (R, N, m)."""
        if np.ndim(shape) != 1 or len(shape) not in (2, 3):
            raise ValueError(f"shape must be (N, m) or (replicas, N, m), not {shape}.")
        shape = tuple(count("shape", size) for size in shape)
        require_within("stored_values", math.prod(shape), "Use a smaller shape")
        return map(np.copy, Stream(self, shape).draw(TimeGrid(self.h, t_end)))

    def _to_data(self) -> Data:
        return without(vars(self), "_entropy") | {"entropy": self._entropy}

    def _from_data(self, data: Data) -> None:
        vars(self).update(_entropy=data.pop("entropy"), **data)


def generator_of(path: Brownian) -> np.random.Generator:
    """Return a generator that the path's seed fixes, independent of its increments."""
    return np.random.default_rng(path._entropy)


def replica_groups(replicas: int) -> list[slice]:
    """Return the runs of replicas whose noise can be drawn without the others'."""
    return _split(replicas, min(replicas, _MOST_GROUPS))


def thread_count(threads: int | None) -> int:
    if threads is not None:
        return count("threads", threads)
    if hasattr(os, "sched_getaffinity"):
        return min(4, len(os.sched_getaffinity(0)))
    return min(4, os.cpu_count() or 1)


class Stream:
    """The increments of `path` for `shape`, in some `groups` of replicas or in all.

    Streams of different `kind` are independent. One goes on from the `places` that an
    earlier one had reached, and can name its own as far as `lag` steps back.
    """

    def __init__(
        self,
        path: Brownian,
        shape: tuple[int, ...],
        groups: Container[int] | None = None,
        kind: tuple[int, ...] = (),
        places: Places | None = None,
        lag: int = 1,
    ) -> None:
        self.lag = lag
        self.shape = shape if len(shape) == 2 else (-1, *shape[1:])
        self.lanes: list[_Lane] = []
        parts, offset = replica_groups(math.prod(shape[:-2])), 0
        for index, group in enumerate(parts):
            if groups is not None and index not in groups:
                continue
            width = (group.stop - group.start) * shape[-2] * shape[-1]
            pieces = max(1, min(_MOST_LANES // len(parts), width // _NARROWEST_LANE))
            for piece, part in enumerate(_split(width, pieces)):
                key = (index, piece, *kind)
                bits = np.random.SFC64(
                    np.random.SeedSequence(path._entropy, spawn_key=key)
                )
                step, bits.state = (places or {}).get(key) or (0, bits.state)
                place = slice(offset + part.start, offset + part.stop)
                marks = [(step, bits.state)]
                self.lanes.append(_Lane(key, np.random.Generator(bits), place, marks))
            offset += width

    def places(self, step: int) -> Places:
        """Return for each lane its last mark at or before `step`, to go on from."""
        return {
            lane.key: [mark for mark in lane.marks if mark[0] <= step][-1]
            for lane in self.lanes
        }

    def draw(self, grid: TimeGrid, threads: int = 1) -> Generator[Array, None, None]:
        """Yield the increment of each step, which is valid until the next is asked for.

        Close the generator to end its threads.
        """
        lanes, width = self.lanes, self.lanes[-1].place.stop
        rows = min(max(1, _BLOCK_VALUES // width), _BLOCK_STEPS)
        n_steps = grid.n_steps - grid.first
        pool = ThreadPoolExecutor(max(1, threads - 1), "mkvlib-noise")
        threaded = threads > 1 and n_steps * width > _BLOCK_VALUES // 8
        for lane in lanes:  # catch up from the mark
            for _ in range(lane.marks[0][0], grid.first):
                lane.rng.standard_normal(lane.place.stop - lane.place.start)
            lane.marks.append((grid.first, lane.rng.bit_generator.state))

        def fill(lane: _Lane, block: Array) -> None:
            part = block[:, lane.place]
            # The generator can write only into contiguous memory.
            out = part if part.flags.c_contiguous else None
            normals = lane.rng.standard_normal(part.shape, out=out)
            np.multiply(normals, math.sqrt(grid.h), out=part)
            mark = lane.marks[-1][0] + len(block), lane.rng.bit_generator.state
            # A run that is cut short falls back to the last step that all have taken.
            kept = max(0, len(lane.marks) - 4 - self.lag // rows)
            lane.marks[:] = [*lane.marks[kept:], mark]

        def offer(lane: _Lane, block: Array) -> tuple[_Lane, Future[None] | None]:
            is_shared = threaded and len(block)
            return lane, pool.submit(fill, lane, block) if is_shared else None

        buffers = np.empty((2, min(rows, n_steps), width))

        def empty_block(first: int) -> Array:
            return buffers[first // rows % 2, : max(0, n_steps - first)]

        try:
            following = empty_block(0)
            offers = [offer(lane, following) for lane in lanes]
            for first in range(0, n_steps, rows):
                block, following = following, empty_block(first + rows)
                # The pool takes the oldest offers, and this thread takes back the newest.
                pending, offers = offers[::-1], []
                for lane, job in pending:
                    if job is None or job.cancel():
                        fill(lane, block)
                    else:
                        job.result()
                    offers.append(offer(lane, following))
                if not len(following):
                    block[-1] *= math.sqrt(grid.step(grid.n_steps - 1) / grid.h)
                block.flags.writeable = False
                yield from block.reshape(len(block), *self.shape)
        finally:
            pool.shutdown(cancel_futures=True)


def supplied(
    noise: Any, shape: tuple[int, ...], grid: TimeGrid
) -> Generator[Array, None, None]:
    """Yield a user's increments, checking each one."""
    steps, needed = iter(noise), grid.n_steps - grid.first
    for k in range(needed):
        increment = next(steps, None)
        if increment is None:
            raise ValueError(
                f"noise ended after {k} increments, and the run takes {needed} steps."
            )
        dw = real_array("noise", increment)
        if shape not in (dw.shape, (*dw.shape, 1)):
            raise ValueError(
                f"Each increment in noise must have shape {shape}, with a row for each "
                f"particle, but increment {k} has shape {dw.shape}."
            )
        yield dw.reshape(shape)


def _split(size: int, parts: int) -> list[slice]:
    return [
        slice(*ends) for ends in pairwise(size * i // parts for i in range(parts + 1))
    ]
