"""What ``np.unique`` and ``np.median`` do for plain arrays, on the path that every fit takes.

Those two import ``numpy.ma``, which adds a twentieth to a small run.
"""

import numpy as np

from gpucal._base.types import Array


def distinct(values: Array) -> Array:
    """In rising order."""
    ordered = np.sort(values, kind="stable")  # which merges sorted runs
    return np.append(ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]])


def median(values: Array) -> float:
    middle = [(len(values) - 1) // 2, len(values) // 2]
    return float(np.partition(values, middle)[middle].mean())
