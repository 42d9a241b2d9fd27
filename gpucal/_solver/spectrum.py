"""The eigenvalues of the crossing matrix, which set how fast the paper's iteration converges."""

import math

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.linalg import LinearOperator, eigsh

from gpucal._backends.graph import link_labels
from gpucal._base.types import Floats
from gpucal._solver.direct import is_narrow

_DENSE_CHANNELS = 1200


def is_bipartite(links: csr_array) -> bool:
    """For a connected graph: whether it falls apart when every link must change sides."""
    size, pairs = links.shape[0], links.tocoo()
    return bool(link_labels(2 * size, pairs.row, pairs.col + size).any())


def eigenvalues(links: csr_array, bipartite: bool) -> Floats:
    """Ascending, for a connected graph: all if it is small, else λ_min, λ_1 and 1."""
    root = np.sqrt(links.sum(axis=1))
    # Similar to the crossing matrix, and symmetric.
    matrix = (diags_array(1 / root) @ links @ diags_array(1 / root)).tocsr()
    size = len(root)
    if size <= _DENSE_CHANNELS:
        return np.asarray(np.linalg.eigvalsh(matrix.toarray()).clip(-1, 1))
    options = {"v0": np.random.default_rng(0).standard_normal(size), "return_eigenvectors": False}
    if is_narrow(matrix + eye_array(size, format="csr")):
        # A chain's eigenvalues crowd at ±1, where only shift and invert separates them.
        second = eigsh(matrix.tocsc(), 2, sigma=1 + 1e-10, tol=1e-8, **options).min()
    else:
        mean = root / np.linalg.norm(root)
        deflated = LinearOperator(matrix.shape, lambda v: matrix @ v - 2 * mean * (mean @ v))
        second = eigsh(deflated, 1, which="LA", tol=1e-3, ncv=40, **options)[0]
    lowest = -1.0 if bipartite else eigsh(matrix, 1, which="SA", tol=1e-3, ncv=40, **options)[0]
    return np.array([lowest, second, 1.0])


def convergence_rate(alpha: float, second: float, lowest: float) -> float:
    """The factor by which an iteration at this damping shrinks the slowest error."""
    return max(abs(1 - alpha + alpha * second), abs(1 - alpha + alpha * lowest))


def iterations_needed(rate: float, reduction: float) -> int | None:
    if rate >= 1:
        return None
    return max(1, math.ceil(math.log(reduction) / math.log(max(rate, 1e-300))))
