"""Checks of the arguments that the functions on tensor-product grids share."""

from typing import Any

import numpy as np

from mkvlib._inputs.arguments import Array

from ..._equations.model import Model, require_model, require_one_law
from ..._inputs.arguments import real_array


def require_grid(model: Model, task: str, mend: str) -> None:
    require_model(model)
    require_one_law(model, task, "Follow particles with simulate")
    if model.dim > 2:
        raise ValueError(
            f"{task} puts the law on a grid, so it needs dim=1 or dim=2, not "
            f"{model.dim}. {mend}."
        )


def read_box(box: Any, model: Model) -> Array | None:
    """Return the user's box as a row (low, high) for each coordinate, cut to the domain."""
    if box is None:
        return None
    ends = np.atleast_2d(real_array("box", box))
    if ends.shape == (model.dim, 2):
        for k, row in enumerate(ends):
            domain = model.state_space.axis(k)
            row[:] = (0, domain.width) if domain.is_periodic else domain.nearest(row)
    if ends.shape != (model.dim, 2) or not (ends[:, 0] < ends[:, 1]).all():
        raise ValueError(
            f"box must have one (low, high) for each of the {model.dim} coordinates, "
            f"with low below high and within the domain, not {box!r:.80}."
        )
    return ends
