"""ROOT branches made from a leaf list, such as "n/I:channel[n]/I:time[n]/D".

An entry holds one leaf after the other. uproot reads only lists of single numbers rightly.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Collection
from typing import Any

import numpy as np

from gpucal._base.types import Array

_TYPES = {
    **{"TLeafB": "i1", "TLeafS": "i2", "TLeafI": "i4", "TLeafL": "i8", "TLeafG": "i8"},
    **{"TLeafF": "f4", "TLeafD": "f8", "TLeafO": "b1"},
}


def leaves_of(branch: Any) -> list[str]:
    """The names in a list of several leaves of numbers; for any other branch, none."""
    leaves = branch.member("fLeaves") if branch.classname == "TBranch" else []
    if len(leaves) < 2 or any(leaf.classname not in _TYPES for leaf in leaves):
        return []
    return [str(leaf.member("fName")) for leaf in leaves]


def read_leaves(branch: Any, names: Collection[str], start: int, stop: int) -> dict[str, Any]:
    """Those entries of the named leaves. An array in each entry becomes a list."""
    import awkward as ak

    data, at, ends = _entries(branch, start, stop)
    leaves = branch.member("fLeaves")
    counters = [leaf.member("fLeafCount") for leaf in leaves]
    wanted = {*names, *(counter.member("fName") for counter in counters if counter is not None)}
    columns: dict[str, Any] = {}
    for leaf, counter in zip(leaves, counters, strict=True):
        name, code = leaf.member("fName"), _TYPES[leaf.classname]
        dtype = np.dtype(code.replace("i", "u") if leaf.member("fIsUnsigned") else code)
        counts = np.full(stop - start, leaf.member("fLen"), np.int64)
        if counter is not None:
            if (key := counter.member("fName")) not in columns:
                columns[key] = branch.tree[key].array(entry_start=start, entry_stop=stop)
            counts *= np.asarray(columns[key]).astype(np.int64)
        if (counts < 0).any() or (at + counts * dtype.itemsize > ends).any():
            raise ValueError(f"the leaf {name} runs past the end of its entry")
        if name in wanted:
            values = _values(data, at, counts, dtype)
            single = counter is None and leaf.member("fLen") == 1
            columns[name] = values if single else ak.unflatten(values, counts)
        at = at + counts * dtype.itemsize
    if (at != ends).any():
        raise ValueError(f"the leaves of {branch.name} do not fill its entries")
    return {name: columns[name] for name in names}


def _entries(branch: Any, start: int, stop: int) -> tuple[Array, Array, Array]:
    """The bytes of the baskets that hold these entries, and where each starts and ends."""
    firsts = branch.entry_offsets
    numbers = range(bisect_right(firsts, start) - 1, bisect_left(firsts, stop))
    parts, edges = [], [np.zeros(1, np.int64)]
    for basket in map(branch.basket, numbers):
        ends = basket.byte_offsets
        if ends is None:
            ends = np.arange(basket.num_entries + 1) * (len(basket.data) // basket.num_entries)
        parts.append(basket.data)
        edges.append(edges[-1][-1] + ends[1:].astype(np.int64))
    skipped = firsts[numbers.start]
    bounds = np.concatenate(edges)[start - skipped : stop - skipped + 1]
    return np.concatenate(parts), bounds[:-1], bounds[1:]


def _values(data: Array, at: Array, counts: Array, dtype: np.dtype[Any]) -> Array:
    """So many big-endian numbers from each of these bytes on."""
    size = dtype.itemsize
    places = np.repeat(at - size * (np.cumsum(counts) - counts), counts)
    places += size * np.arange(len(places))
    # A view with a number starting at every byte.
    count = max(len(data) - size + 1, 0)
    numbers: Array = np.ndarray(count, dtype.newbyteorder(">"), data, strides=(1,))
    return np.asarray(numbers[places], dtype)
