"""How the offsets and the shared unknowns, such as the walk curve, depend on each other."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpucal._backends.base import Load
from gpucal._backends.model import Design
from gpucal._base.types import Array, Floats
from gpucal._solver.linear import LinearSolver
from gpucal._solver.problem import Problem

# With this many pairs a channel, the offsets take up only 1/24 too much of the information.
_SAMPLE_PAIRS_PER_CHANNEL = 12
# How exactly the offsets follow: as a rule, and where they nearly mimic the shared unknowns.
_ROUGH, _EXACT = 0.01, 1e-6
_NEARLY_ABSORBED = 0.02


class SharedBlock(NamedTuple):
    rows: Array
    # For each shared unknown, the change of the offsets that mimics a unit of it best.
    mimics: Floats
    # JᵀWJ on the shared unknowns: the part that the offsets cannot mimic, and the whole.
    information: Floats
    whole: Floats

    @classmethod
    def measured(cls, problem: Problem, design: Design, rows: Array, unknowns: int) -> SharedBlock:
        """For the back end's present weights and design."""
        thin = problem.thinned(_SAMPLE_PAIRS_PER_CHANNEL * problem.size, design)
        block = cls._solved(thin or problem, rows, unknowns, _ROUGH)
        if thin and block.weakest()[0] > _NEARLY_ABSORBED:
            return block.scaled(problem.backend.project(Load.DIAGONAL, np.zeros(unknowns)))
        if thin or not block.weakest()[0] > _NEARLY_ABSORBED:
            return cls._solved(problem, rows, unknowns, _EXACT)
        return block

    @classmethod
    def _solved(cls, problem: Problem, rows: Array, unknowns: int, share: float) -> SharedBlock:
        backend, size = problem.backend, problem.size
        solver = LinearSolver(problem, backend.project(Load.DIAGONAL, np.zeros(size)))
        solver.expect_many()
        own, pulls = np.empty((len(rows), len(rows))), np.empty((len(rows), size))
        for column, row in enumerate(rows):
            pull = backend.product(1.0 * (np.arange(unknowns) == row))
            own[column], pulls[column] = pull[rows], pull[:size]
        mimics = np.array([solver.solve(pull, 1e-12, share=share).correction for pull in pulls])
        responses = np.array([backend.product(mimic) for mimic in mimics])
        # In this form, the error of the mimics counts only in the second order.
        taken = np.einsum("ik,jk", 2 * pulls - responses, mimics)
        return cls(rows, mimics, own - (taken + taken.T) / 2, own)

    def scaled(self, diagonal: Floats) -> SharedBlock:
        """For other weights, which give this diagonal of all unknowns."""
        ratio = np.maximum(diagonal[self.rows], 1e-300) / np.maximum(self.whole.diagonal(), 1e-300)
        scale = np.outer(np.sqrt(ratio), np.sqrt(ratio))
        return self._replace(information=self.information * scale, whole=self.whole * scale)

    def following(self, prior_cost: Floats) -> tuple[Floats, Floats]:
        """Under a prior with this cost on the mimics: how much of each follows a unit of each
        shared unknown, and the information that is then left."""
        taken = self.whole - self.information
        faint = 1e-9 * np.diag(self.whole.diagonal()) + 1e-300 * np.eye(len(taken))
        follows = np.asarray(np.linalg.solve(taken + prior_cost + faint, taken), np.float64)
        return follows, self.whole - taken @ follows

    def weakest(self) -> tuple[float, Floats]:
        """The least share of its information that any combination keeps, and that combination."""
        scale = 1 / np.sqrt(np.maximum(self.whole.diagonal(), 1e-300))
        shares, modes = np.linalg.eigh(self.information * np.outer(scale, scale))
        return float(shares[0]), modes[:, 0]
