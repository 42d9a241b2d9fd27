"""How the offsets and the shared unknowns, such as the walk curve, depend on each other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpucal._backends.base import Load
from gpucal._backends.model import Design
from gpucal._base.types import Array, Floats
from gpucal._machines.vectors import Keys, Matrix, Vector, totals
from gpucal._solver.connectivity import SAMPLE_PAIRS_PER_CHANNEL, probe
from gpucal._solver.linear import Equations
from gpucal._solver.problem import Problem

# How exactly the offsets follow: as a rule, and where they nearly mimic the shared unknowns.
_ROUGH, _EXACT = 0.02, 1e-6
_NEARLY_ABSORBED = 0.02


@dataclass(frozen=True)
class SharedBlock:
    problem: Problem
    rows: Array
    # For each shared unknown, the change of the offsets that mimics a unit of it best.
    mimics: Floats
    # JᵀWJ on the shared unknowns: the part that the offsets cannot mimic, and the whole.
    information: Floats
    whole: Floats

    @classmethod
    def measured(cls, problem: Problem, design: Design, rows: Array, unknowns: int) -> SharedBlock:
        """For the back end's present weights and design."""
        problem.connectivity = problem.connectivity or probe(problem)
        # On such a sample, the offsets take up only 1/24 too much of the information.
        pairs, backend = SAMPLE_PAIRS_PER_CHANNEL * problem.size, problem.backend
        sample = backend.thinned(pairs, with_columns=True) if problem.connectivity else None
        if sample:
            sample.configure(Design(design.terms))
        block = cls._solved(problem.held_by(sample) if sample else problem, rows, unknowns, _ROUGH)
        if not block.weakest()[0] > _NEARLY_ABSORBED:
            return cls._solved(problem, rows, unknowns, _EXACT)
        if not sample:
            return block
        return replace(block, problem=problem).scaled(
            backend.project(Load.DIAGONAL, np.zeros(unknowns))
        )

    def scaled(self, diagonal: Vector) -> SharedBlock:
        """For other weights, which give this diagonal of all unknowns."""
        scale = self._scale(diagonal)
        return replace(self, information=self.information * scale, whole=self.whole * scale)

    @classmethod
    def _solved(cls, problem: Problem, rows: Array, unknowns: int, share: float) -> SharedBlock:
        backend, size = problem.backend, problem.size
        equations = Equations.of_offsets(problem, backend.project(Load.DIAGONAL, np.zeros(size)))
        equations.is_repeated = True
        own, (pulls, mimics, responses) = np.empty((len(rows),) * 2), np.empty((3, len(rows), size))
        for column, row in enumerate(rows):
            pull = np.asarray(backend.product(1.0 * (np.arange(unknowns) == row)))
            mimic = equations.solve(
                pull[:size], 1e-12, share=share, is_rough=share == _ROUGH
            ).correction
            own[column], pulls[column] = pull[rows], pull[:size]
            mimics[column], responses[column] = (
                np.asarray(mimic),
                np.asarray(backend.product(mimic)),
            )
        # In this form, the error of the mimics counts only in the second order.
        taken = np.einsum("ik,jk", 2 * pulls - responses, mimics)
        return cls(problem, rows, mimics, own - (taken + taken.T) / 2, own)

    @cached_property
    def _span(self) -> slice:
        return slice(int(self.rows[0]), int(self.rows[-1]) + 1)

    @cached_property
    def _resident(self) -> tuple[Matrix, Keys, Floats]:
        """The mimics; the rows within their span; and the mimics' products with each other."""
        problem, mimics = self.problem, self.mimics
        rows = problem.keys(self.rows - self.rows[0])
        return Matrix(problem.before.weight, mimics), rows, np.einsum("ik,jk", mimics, mimics)

    def _scale(self, diagonal: Vector) -> Floats:
        """Of the block's matrices, for weights that give this diagonal of all unknowns."""
        own = np.asarray(diagonal[self._span])[self.rows - self.rows[0]]
        root = np.sqrt(np.maximum(own, 1e-300) / np.maximum(self.whole.diagonal(), 1e-300))
        return np.outer(root, root)

    def coupling(self, diagonal: Vector, ridge: Vector) -> Callable[[Vector, Vector], None]:
        """For ``Equations``: the offsets follow the block's step, as far as their ridge lets."""
        mimics, rows, overlaps = self._resident
        scale, channels = self._scale(diagonal), slice(len(ridge))
        whole, taken = self.whole * scale, (self.whole - self.information) * scale
        faint = 1e-9 * np.diag(whole.diagonal()) + 1e-300 * np.eye(len(taken))
        cost = overlaps * totals(ridge)[0] / len(ridge)
        following = np.linalg.solve(taken + cost + faint, taken)
        follows, covariance = (
            Matrix(ridge, np.asarray(each, np.float64))
            for each in (following, np.linalg.inv(whole - taken @ following))
        )

        def couple(residual: Vector, means: Vector) -> None:
            on_mimics = follows.times(mimics.times(residual[channels]), transposed=True)
            move = covariance.times(rows.take(residual[self._span]) - on_mimics)
            means[self._span] = rows.sums(move)
            means[channels] -= mimics.times(follows.times(move), transposed=True)

        return couple

    def weakest(self) -> tuple[float, Floats]:
        """The least share of its information that any combination keeps, and that combination."""
        scale = 1 / np.sqrt(np.maximum(self.whole.diagonal(), 1e-300))
        shares, modes = np.linalg.eigh(self.information * np.outer(scale, scale))
        return float(shares[0]), modes[:, 0]
