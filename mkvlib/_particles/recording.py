"""Run a coupling, and keep the states or the statistics that were asked for."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._equations.domain import Space
from .._equations.measure import trusted_measure
from .._inputs.arguments import Array
from .._inputs.errors import AccuracyWarning
from .._inputs.limits import require_within
from .audit import Audit
from .checkpoint import Checkpoint
from .coupling import Coupling
from .replicas import run_in_parts
from .run import Run, joined
from .true_law import describe

Observer = Callable[[Array, Any], Any]
# The key under which a value is kept if `observe` returns no dict.
_WHOLE = object()


def record(
    coupling: Coupling,
    save_at: ArrayLike | None,
    observe: Observer | None,
    progress: bool | None,
    threads: int | None,
    executor: Executor | None,
) -> Run:
    """Run one or two processes to their end, saving on the coarser time grid."""
    grid = coupling.coarsest.grid
    if observe is not None and save_at is None:
        indices, times = grid.every()
    else:
        indices, times = grid.locate(grid.t_end if save_at is None else save_at)
    _require_room(coupling, len(times), observe, is_shared_out=executor is not None)
    task = partial(_record_part, indices, times, observe)
    try:
        parts = run_in_parts(task, coupling, progress, threads, executor)
    except BaseException as error:
        if "finished" in vars(error):
            vars(error)["finished"] = _joined(vars(error)["finished"])
        raise
    run = _joined(parts)
    for doubt in parts[0][1]:
        warning = AccuracyWarning(doubt)
        vars(warning)["run"] = run  # so that nothing is lost where warnings are errors
        warnings.warn(warning, stacklevel=3)
    return run


def _joined(parts: list[tuple[Run, list[str]]] | None) -> Any:
    return joined([run for run, _ in parts]) if parts else None


def _record_part(
    indices: Array,
    times: Array,
    observe: Observer | None,
    coupling: Coupling,
    progress: bool | None,
    threads: int | None,
) -> tuple[Run, list[str]]:
    """Return the run, and the audit's doubts about it."""
    clock, space = coupling.coarsest, coupling.model.state_space
    saved, audit, wanted = _Saved(times), Audit(coupling), set(indices.tolist())
    try:
        with coupling.running(progress, threads):
            for k in sorted({*wanted, *audit.steps, clock.grid.n_steps}):
                coupling.until(min(k * clock.stride, coupling.fine.n_steps))
                if k in wanted:
                    states = [process.x for process in coupling.processes]
                    saved.add(_snapshot(states, clock.grid.time(k), observe, space))
                if k in audit.steps:
                    audit.look()
        return _result(coupling, saved, observe), audit.doubts()
    except (Exception, KeyboardInterrupt) as error:
        vars(error)["run"] = run = _result(coupling, saved, observe)
        error.add_note(
            f"The results up to t={run.t_end:g} are in this exception's `run` attribute "
            "(sys.last_value.run at a prompt)."
        )
        raise


class _Saved:
    """Arrays with a row for each of `times`, filled one time after another."""

    def __init__(self, times: Array) -> None:
        self.times, self.filled = times, 0
        self._arrays: dict[Any, Array] = {_WHOLE: np.empty(0)}

    def add(self, values: dict[Any, Array]) -> None:
        if self.filled == 0:
            self._arrays = {
                key: np.empty((len(self.times), *value.shape), value.dtype)
                for key, value in values.items()
            }
        if values.keys() != self._arrays.keys():
            raise ValueError(
                "observe must return a dict with the same keys at all times."
            )
        for key, value in values.items():
            self._arrays[key] = rows = _fitted(self._arrays[key], value)
            rows[self.filled] = value
        self.filled += 1

    def so_far(self) -> Any:
        arrays = {key: rows[: self.filled] for key, rows in self._arrays.items()}
        return arrays.get(_WHOLE, arrays)


def _result(coupling: Coupling, saved: _Saved, observe: Observer | None) -> Run:
    checkpoint, clock = Checkpoint.of(coupling), coupling.coarsest
    states = [process.state for process in checkpoint.processes]
    notes = dict.fromkeys(describe(process.law) for process in checkpoint.processes)
    return Run(
        times=saved.times[: saved.filled],
        states=saved.so_far() if observe is None else None,
        observed=None if observe is None else saved.so_far(),
        final=_stacked([state.x for state in states]).copy(),
        t_end=clock.grid.time(states[coupling.processes.index(clock)].k),
        law=" In the second process: ".join(notes),
        replicas=coupling.noise.replicas,
        _state=checkpoint,
    )


def _stacked(states: Sequence[Array]) -> Array:
    return np.stack(states) if len(states) == 2 else states[0]


def _snapshot(
    states: Sequence[Array], t: float, observe: Observer | None, space: Space
) -> dict[Any, Array]:
    if observe is None:
        return {_WHOLE: _stacked(states)}
    x = states[0]
    value = observe(x, states[1] if len(states) == 2 else trusted_measure(x, t, space))
    if isinstance(value, Mapping):
        return {key: _numbers(part) for key, part in value.items()}
    return {_WHOLE: _numbers(value)}


def _numbers(value: Any) -> Array:
    mend = (
        "observe must return a number, an array, a list of arrays of one shape, or a "
        "dict of these"
    )
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{mend}, but their shapes differ.") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{mend}, not {value!r:.60}.")
    return array


def _fitted(saved: Array, value: Array) -> Array:
    """Return `saved`, in a type that holds `value`: an integer may precede floats."""
    if value.shape != saved.shape[1:]:
        raise ValueError(
            f"observe must return one shape at all times, not {saved.shape[1:]} and "
            f"then {value.shape}."
        )
    if value.dtype == saved.dtype:
        return saved
    with np.errstate(all="ignore"):  # the rows not yet filled hold anything
        return saved.astype(np.result_type(saved, value), copy=False)


@np.errstate(all="ignore")
def _require_room(
    coupling: Coupling, n_times: int, observe: Observer | None, is_shared_out: bool
) -> None:
    """Refuse to save more than the limit, or what an executor's parts could not join."""
    states = [process.x for process in coupling.processes]
    t, space = coupling.fine.time(coupling.taken), coupling.model.state_space
    kept = states if observe is None else _snapshot(states, t, observe, space).values()
    require_within(
        "stored_values",
        n_times * sum(value.size for value in kept),
        "Give fewer times in save_at, or observe less",
    )
    if observe is None or not is_shared_out or states[0].ndim < 3:
        return
    for size in range(1, min(2, len(states[0])) + 1):
        values = _snapshot([x[:size] for x in states], t, observe, space).values()
        if any(value.shape[:1] != (size,) for value in values):
            raise ValueError(
                "With an executor, observe sees a few replicas at a time, so it must keep "
                "them on its first axis, as mu.mean() does. Average over them afterwards."
            )
