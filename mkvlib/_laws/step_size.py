"""The elementary controller of a step's size, from an estimate of the last step's error.

See Hairer, Nørsett and Wanner, *Solving Ordinary Differential Equations I*, section II.4.
"""

from typing import Any, NamedTuple

import numpy as np


class Controller(NamedTuple):
    """For an error that goes as this `power` of the step."""

    power: float
    safety: float = 0.9
    least_factor: float = 0.2
    most_factor: float = 2.0

    @np.errstate(divide="ignore")
    def factor(self, error: Any) -> Any:
        """Return the factor on a step, from its `error` in tolerances, which may be NaN."""
        wanted = self.safety / np.power(error, 1 / self.power)
        return np.fmin(np.fmax(wanted, self.least_factor), self.most_factor)
