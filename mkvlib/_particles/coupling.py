"""The synchronous coupling: one or more particle systems on the same Brownian paths.

The paths are drawn on the finest grid. A system with a coarser step sums the increments.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any, cast

import numpy as np

from .._equations.model import Model
from .._equations.probing import probe_measure, require_pointwise
from .._inputs.arguments import Array
from .._inputs.progress import tracked
from .._inputs.timegrid import TimeGrid, stride
from .._schemes import Scheme
from .._schemes.scheme import require_even_steps, require_suited
from .loop import Process, State
from .noise import Brownian, supplied, thread_count
from .shared_noise import Noise, SharedNoise, require_increments, side_by_side
from .true_law import LawInTime, TrueLaw


class Coupling:
    """Processes that have `taken` some steps of the `fine` grid, on shared noise.

    `add` one for each of `grids`, and call `until` while it is `running`. `given` is
    the user's ``noise=``.
    """

    def __init__(
        self,
        model: Model,
        noise: SharedNoise,
        grids: Sequence[TimeGrid],
        given: Noise = None,
    ) -> None:
        self.model, self.noise, self._given = model, noise, given
        name = (
            "The step of noise" if isinstance(given, Brownian) else "The smaller step"
        )
        h, grid = noise.path.h, grids[0]
        self.strides = [stride(each.h, h, name) for each in grids]
        self.fine = TimeGrid(h, grid.t_end, grid.t0, grid.first * self.strides[0])
        self.taken = self.fine.first
        if noise.is_supplied:
            require_increments(given, self.fine.n_steps - self.taken)
        self.processes: list[Process] = []
        self._together: list[tuple[Array, int, Any]] = []  # states when they last met

    def add(
        self,
        state: State,
        grid: TimeGrid,
        scheme: Scheme,
        law: TrueLaw | None,
        law_moments: Array | None = None,
    ) -> None:
        """Add a process, which with no `law` sees its own empirical measure."""
        require_even_steps(scheme, grid)
        model, ratio = self.model, self.strides[len(self.processes)]
        lag, measures = max(self.strides), None
        if law is not None:
            measures = LawInTime(law, model, grid, scheme, lag, law_moments)
        self.processes.append(
            Process(model, state, grid, scheme, ratio, measures, self.noise.batch_size)
        )
        self._together.append(self.processes[-1].state)

    @contextmanager
    def running(self, progress: bool | None, threads: int | None) -> Iterator[None]:
        """Draw noise. However this is left, `noise` and `states` can go on from there."""
        fine, threads = self.fine, thread_count(threads)
        streams = self.noise.streams(self.model, lag=max(self.strides))
        sources = [stream.draw(fine, threads) for stream in streams]
        if self.noise.is_supplied:
            shape = (*self.processes[0].x.shape[:-1], self.model.n_motions)
            sources.insert(0, supplied(self._given, shape, fine))
        source = sources[0] if len(sources) == 1 else side_by_side(sources)
        self._increments = tracked(source, fine.n_steps - fine.first, progress)
        try:
            with ExitStack() as stack:
                for iterator in *sources, self._increments:
                    stack.enter_context(closing(iterator))
                yield
                next(self._increments, None)  # which completes the progress bar
        finally:
            taken = min(self.states[0].k * self.strides[0], fine.n_steps)
            places = {key: at for s in streams for key, at in s.places(taken).items()}
            self.noise = replace(self.noise, places=places)

    @np.errstate(all="ignore")  # a process reports what is not finite
    def until(self, stop: int) -> None:
        """Advance until `stop` fine steps have been taken."""
        increments = islice(self._increments, stop - self.taken)
        if self.strides == [1]:  # one process, on the grid of its noise
            self.processes[0].run(increments)
        else:
            period = max(self.strides)
            for taken, dw in enumerate(increments, start=self.taken + 1):
                is_last = taken == self.fine.n_steps
                for process in self.processes:
                    process.receive(dw, is_last or taken % process.stride == 0)
                if is_last or taken % period == 0:
                    self._together = [process.state for process in self.processes]
        self.taken = stop

    @property
    def laws(self) -> list[LawInTime | None]:
        return [cast(LawInTime | None, process.measures) for process in self.processes]

    @property
    def coarsest(self) -> Process:
        """The process with the longest step, at whose times all the processes meet."""
        return max(self.processes, key=lambda process: process.stride)

    @property
    def states(self) -> list[State]:
        """The latest states that belong to one time, even after an interrupt."""
        latest = [self.processes[0].state] if self.strides == [1] else self._together
        return [State(*state) for state in latest]

    def check_model(self) -> None:
        """Probe the model for noise that a scheme cannot treat, and for common slips."""
        x, t = self.processes[0].x, self.fine.time(self.taken)
        for scheme in {p.scheme.name: p.scheme for p in self.processes}.values():
            require_suited(scheme, self.model, x, t)
        if x.ndim == 3 or any(self.laws):  # only then is x.mean() not mu.mean()
            x = x[:2] if x.ndim == 3 else x
            require_pointwise(self.model, x, probe_measure(x, t))
