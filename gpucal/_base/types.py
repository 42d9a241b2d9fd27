"""Short names for the types that recur."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]

# Called with a stage's name, the work done and the total (None when unknown).
Progress: TypeAlias = Callable[[str, float, float | None], None]


def no_progress(stage: str, done: float, total: float | None) -> None:
    """The progress callback that shows nothing."""
