"""Where zero lies in each group: at the mean and with no tilt, or wherever references put it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats
from gpucal._data.channels import find_channels
from gpucal._machines.vectors import Keys
from gpucal._solver.linear import Equations, Solution
from gpucal._solver.problem import Problem, reciprocal
from gpucal._solver.tilts import Tilts


class References:
    """Channels held at given values."""

    def __init__(
        self, problem: Problem, reference: Mapping[Any, float], group: Array, *, moves_units: bool
    ) -> None:
        """With ``moves_units``, a group without a reference keeps its earlier zero."""
        self._problem, self.group, self._centre = problem, group, not moves_units
        self.held, self.values = np.zeros(problem.size, bool), np.zeros(problem.size)
        for channel, value in reference.items():
            row = find_channels(problem.channels, [channel])[0]
            if row < 0:
                raise InputError(f"the reference channel {channel} is in no usable pair")
            if self.held[row] and self.values[row] != value:
                raise InputError(f"channel {channel} is given two different references")
            self.held[row], self.values[row] = True, value
        self.per_group = np.bincount(group[self.held], minlength=group.max() + 1)
        if moves_units and self.per_group.max() > 1:
            raise InputError(
                "several references in one group would bend the constants that --only keeps; "
                "give --reference for one channel of each group"
            )
        self._equations: Equations | None = None
        self.tilts = Tilts(problem, group) if problem.slopes else None

    @property
    def pivots(self) -> Array:
        """The channels whose mean is the zero of their group."""
        return np.asarray(self.held | (self.per_group[self.group] == 0))

    def anchor(self, offsets: Floats, values: Floats, degree: Floats, tol: float) -> Solution:
        """The offsets that fit best while the held channels have these values."""
        problem, held = self._problem, self.held
        if self.tilts and self._centre:
            offsets = offsets - self.tilts.fitted(offsets, np.ones(problem.size))
            offsets = offsets + self.tilts.fitted(values - offsets, 1.0 * held)
        counted = self.pivots if self._centre else held
        change = (values - offsets) * counted
        groups = Keys(offsets, self.group)
        shift = groups.take(groups.sums(change) * reciprocal(groups.sums(counted)))
        strain = (change - shift) * held
        if self.per_group.max() < 2:
            return Solution(np.where(held, values, offsets + shift), 0.0)
        # References that disagree with the pairs stretch the group between them.
        vector = problem.backend.vector
        self._equations = self._equations or Equations.of_offsets(
            problem, vector(degree), vector(held)
        )
        rest = self._equations.solve(-problem.backend.product(strain), tol)
        offsets = offsets + shift + np.asarray(rest.correction)
        return Solution(np.where(held, values, offsets), rest.remaining)
