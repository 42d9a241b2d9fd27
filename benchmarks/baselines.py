"""What a physicist would write instead. Each takes dense channel numbers from 0.

Run as a script, it is the whole-process baseline: baselines.py PAIRS.parquet OFFSETS.csv STEPS
"""

import sys

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, spsolve


def normal_equations(ch1, ch2, t1, t2, s12):
    size, delta = max(ch1.max(), ch2.max()) + 1, t1 - t2 - s12
    # Of the assemblies tried, the fastest: one triangle with 32-bit indices, plus its transpose.
    ends = ch1.astype(np.int32), ch2.astype(np.int32)
    links = sparse.coo_array((np.ones(len(delta)), ends), (size, size)).tocsr()
    links = links + links.T
    degree = links.sum(axis=1)
    pull = np.bincount(ch1, delta, size) - np.bincount(ch2, delta, size)
    return (sparse.diags_array(degree) - links).tocsr(), degree, pull


def scipy_cg(table, steps, callback=None):
    laplacian, degree, pull = normal_equations(**table)
    jacobi = sparse.diags_array(1 / degree)
    offsets = cg(laplacian, pull, rtol=1e-13, maxiter=steps, M=jacobi, callback=callback)[0]
    return offsets - offsets.mean()


def scipy_direct(table):
    laplacian, _, pull = normal_equations(**table)
    offsets = np.r_[0, spsolve(laplacian[1:, 1:].tocsc(), pull[1:])]
    return offsets - offsets.mean()


def paper_loop(table, steps, callback=None, xp=np):
    """The paper's iteration at α = 0.5, in NumPy or, with ``xp``, plain CuPy."""
    ch1, ch2, t1, t2, s12 = (xp.asarray(table[name]) for name in ("ch1", "ch2", "t1", "t2", "s12"))
    size, delta = int(max(ch1.max(), ch2.max())) + 1, t1 - t2 - s12
    counts = xp.bincount(ch1, minlength=size) + xp.bincount(ch2, minlength=size)
    offsets = xp.zeros(size)
    for _ in range(steps):
        left = delta - offsets[ch1] + offsets[ch2]
        means = (xp.bincount(ch1, left, size) - xp.bincount(ch2, left, size)) / counts
        offsets += 0.5 * (means - means.mean())
        if callback:
            callback(offsets)
    return offsets if xp is np else offsets.get()


if __name__ == "__main__":
    import pyarrow.parquet as pq

    columns = pq.ParquetFile(sys.argv[1]).read(["ch1", "ch2", "t1", "t2", "s12"])
    arrays = {name: columns[name].to_numpy() for name in columns.column_names}
    found = scipy_cg(arrays, int(sys.argv[3]))
    rows = np.c_[np.arange(len(found)), found]
    np.savetxt(sys.argv[2], rows, "%d,%.9g", header="channel,offset", comments="")
