"""Grid refinement: solve on ever finer grids until two answers agree, and keep the finer."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._inputs.errors import ConvergenceError

Answer = TypeVar("Answer")

_HOPELESS = 0.1  # a gap, in widths of the law, that a few more grids will not close
# At first order the error is 3.3 gaps, if a grid has 1.3 times the nodes of the last.
# No refinement here takes smaller steps.
SLOW_CONVERGENCE = 4


class Unresolved(ConvergenceError):
    """No grid that is allowed holds the law."""


class Agreement(NamedTuple, Generic[Answer]):
    """Two successive answers, their gap, and an estimate of the finer one's error."""

    coarse: Answer
    fine: Answer
    gap: Any
    error: Any


class Refinement(NamedTuple):
    """Which levels of grids are tried, and what gap between two of them will do."""

    levels: Sequence[int]
    aim: float
    accepted: float  # once the grids have run out, or from the level that is `costly`
    costly: float = math.inf
    trusted: int = (
        0  # below this level a failure may be the grid's doing, and is passed over
    )

    def agreements(
        self,
        solve: Callable[[int, Answer | None], Answer],
        gap: Callable[[Answer, Answer], Any],
        failure: str,
    ) -> Iterator[Agreement[Answer]]:
        """Yield ever finer answers that agree, and then raise `Unresolved`.

        `solve` is given the level and the answer before. `gap` gives one number or
        several, and the largest of the last is formatted into the message `failure`.
        """
        fine: Answer | None = None
        gaps, spare, cause = [], None, None
        for level in self.levels:
            try:
                coarse, fine = fine, solve(level, fine)
            except ConvergenceError as error:
                if level < self.trusted:
                    fine = None
                    continue
                if not isinstance(error, Unresolved):
                    raise
                cause = error
                break
            if coarse is None:
                continue
            gaps.append(gap(coarse, fine))
            size, is_costly = np.max(gaps[-1]), level >= self.costly
            found = Agreement(coarse, fine, gaps[-1], self._error(gaps))
            spare = found if size <= self.accepted else None
            if size <= self.aim or (spare and is_costly):
                spare = None
                yield found
            elif is_costly and size > _HOPELESS:
                break
        if spare:
            yield spare
        raise cause or Unresolved(failure.format(np.max(gaps[-1:] or math.inf)))

    def _error(self, gaps: list[Any]) -> Any:
        """Once the aim is met, the gap is mostly the coarser grid's error.

        Otherwise the convergence is slow and may be uneven, so two gaps count.
        """
        slow = SLOW_CONVERGENCE * np.max(gaps[-2:], axis=0)
        return np.where(gaps[-1] <= self.aim, gaps[-1], slow)
