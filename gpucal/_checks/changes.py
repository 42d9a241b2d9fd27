"""Offsets that change along the rows: drift, jumps, slips, and boards that differ between files."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from gpucal._backends.cells import Binning
from gpucal._base.types import Array
from gpucal._base.words import some_of
from gpucal._checks.evidence import NEGLIGIBLE, Evidence
from gpucal._checks.findings import Finding, Spell, worst_first
from gpucal._checks.goodness import affordable_cells, significant_misfit
from gpucal._checks.sample import Sample
from gpucal._checks.score_test import CAP, ScoreTest, Shift, rows_of
from gpucal._checks.screen import Table, leads
from gpucal._solver.changes.atoms import Atoms

# The cells of a table of slices by nodes.
_CELLS = 1 << 16
_FEWEST_SLICES, _USUAL_SLICES, _MOST_SLICES, _SLICES_AN_ATOM = 5, 80, 1024, 4


def changing_offsets(evidence: Evidence) -> Finding | None:
    if not evidence.problem.cuts or (evidence.spread < NEGLIGIBLE and not evidence.separation):
        return None
    chosen = np.any([leads(evidence, table) for table in _tables(evidence)], axis=0)
    if not chosen.any() or evidence.is_sorted_by_difference:
        return None
    some, chosen = evidence.closer_look(chosen)
    ends = _ends(evidence, _slices(evidence, int(chosen.sum())))
    slices = np.searchsorted(ends, some.row, side="right") - 1
    if course := evidence.outcome.course:
        return _within_atoms(evidence, some, chosen, slices, course.timeline.atoms)
    test = ScoreTest(evidence, some, np.array([slices] * 2), chosen)
    if not (shifts := test.shifts()):
        return None
    return Finding(
        "offsets_change",
        f"{_what(evidence, shifts)}, most clearly {_where(evidence, ends, shifts[0])}. A drift or "
        "a jump widens the peak or makes a second peak, and no one constant is right; use --by "
        "with a column that orders the pairs, or calibrate the parts of the run apart",
        rows_of(shifts),
    )


def wandering_offsets(evidence: Evidence, blamed: Array) -> Iterator[Finding]:
    """Swings that are too quick for any one range of slices to stand out."""
    slices = min(affordable_cells(evidence) // evidence.size, _MOST_SLICES)
    if slices < _USUAL_SLICES or evidence.settings.by or evidence.is_sorted_by_difference:
        return
    binning = Binning(evidence.everyone, slices, evidence.problem.census.rows)
    if not (found := significant_misfit(evidence, binning, blamed)):
        return
    if (swings := (found.sizes > evidence.least_effect) & ~blamed).any():
        yield Finding(
            "offsets_change",
            f"the offsets of {{channels}} swing along the run, by up to "
            f"{evidence.amount(found.sizes.max())} RMS, so no one constant is right; look for a "
            "cycle of temperature, or use --by with a column of times",
            worst_first(swings, found.sizes),
        )


def _tables(evidence: Evidence) -> Iterator[Table]:
    """The fit's own slices miss pairs that it rejects, and what ``--by`` has averaged out."""
    yield Table.of_slices(evidence)
    pairs, cap = evidence.problem.census.rows, CAP * evidence.core
    if evidence.separation:
        slices = max(min(_CELLS // evidence.size, _USUAL_SLICES), _FEWEST_SLICES)
        yield Table.summed(evidence, Binning(evidence.everyone, slices, pairs), cap)
    if evidence.outcome.course:
        slices, partitions = _slices(evidence, 1), evidence.partitions
        fitting = (labels for labels in partitions if labels.max() * slices < 4 * _CELLS)
        yield Table.summed(evidence, Binning(next(fitting, partitions[-1]), slices, pairs), cap)


def _slices(evidence: Evidence, nodes: int) -> int:
    """As many as are of use, and as a table for so many nodes can have."""
    course = evidence.outcome.course
    wanted = max(_USUAL_SLICES, _SLICES_AN_ATOM * len(course.timeline.atoms) if course else 0)
    return max(min(wanted, _MOST_SLICES, 4 * _CELLS // nodes), 1)


def _ends(evidence: Evidence, slices: int) -> Array:
    """The rows that bound about so many slices. The fit's own cuts are among them."""
    coarse = [0, *evidence.problem.cuts, evidence.problem.census.rows]
    parts = max(slices // (len(coarse) - 1), 1)
    return np.unique([np.linspace(*span, parts + 1).astype(np.int64) for span in pairwise(coarse)])


def _within_atoms(
    evidence: Evidence, some: Sample, chosen: Array, slices: Array, atoms: Atoms
) -> Finding | None:
    """With ``--by``, only the intervals in which a shift lies are in doubt."""
    atom = atoms.find(some.pairs.columns["by"])
    if np.count_nonzero(np.diff(atom)) <= slices.max():  # the rows go atom by atom
        slices = np.r_[0, np.cumsum((np.diff(atom) != 0) | (np.diff(slices) != 0))]

    def spell(shift: Shift) -> Spell:
        inside = (slices >= shift.start) & (slices < shift.stop)
        inside ^= inside.mean() > 0.5
        found, every = (np.bincount(atom, rows, len(atoms)) for rows in (inside, None))
        # A slice at either end may reach a little into the next interval.
        touched = np.flatnonzero(found >= np.minimum(found.max(), every + 1e-9) / 4)
        return Spell(shift.rows, int(touched[0]), int(touched[-1]))

    def concerns(shift: Shift) -> Array:
        _, first, last = spell(shift)
        return np.asarray((atom >= first) & (atom <= last))

    if not (shifts := ScoreTest(evidence, some, np.array([slices] * 2), chosen).shifts(concerns)):
        return None
    spells, by = tuple(map(spell, shifts)), evidence.settings.by
    spans = [(atoms.lowest[first], atoms.highest[last]) for _, first, last in spells]
    where = some_of([*dict.fromkeys(f"{a}" if a == b else f"{a} to {b}" for a, b in spans)])
    return Finding(
        "offsets_change",
        f"{_what(evidence, shifts)}, within {by} {where}. Their constants are in doubt there; give "
        "--by a finer column, such as a time, or leave those pairs out with --where",
        rows_of(shifts),
        status=None,
        spells=spells,
    )


def _what(evidence: Evidence, shifts: list[Shift]) -> str:
    size = evidence.amount(max(shift.size for shift in shifts))
    return f"the offsets of {{channels}} change against the others, the worst by at least {size}"


def _where(evidence: Evidence, ends: Array, shift: Shift) -> str:
    inputs, near = np.array(evidence.origin.input_starts), ends[-1] / 50

    def place(row: int) -> str:
        number = int(np.abs(inputs - row).argmin())
        if number and abs(inputs[number] - row) < near:
            return f"pair {inputs[number]:,} (the start of input {number + 1})"
        return f"pair {row:,}"

    start, stop = int(ends[shift.start]), int(ends[shift.stop])
    if start < near or stop > ends[-1] - near:
        return f"near {place(stop if start < near else start)}"
    return f"between {place(start)} and {place(stop)}"
