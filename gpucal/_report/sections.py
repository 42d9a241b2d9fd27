"""The parts that several reports share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._checks.crossings import Crossings
from gpucal._checks.culprits.culprit import Culprit
from gpucal._checks.culprits.residuals import Residuals
from gpucal._jobs.residual_sample import ResidualSample
from gpucal._report import maps, plots
from gpucal._report.page import Section
from gpucal._report.roster import Roster

_SMALL_DETECTOR = 256
_MOST_HISTOGRAMS = 9
_MATRIX_CELLS = 200


def of_values(
    roster: Roster, title: str, caption: str, label: str, values: Floats, errors: Floats | None
) -> Iterator[Section]:
    if len(roster.flagged):
        caption += " Crosses at the bottom have no value, and triangles lie beyond the frame."
    parts = [*maps.detector_sections(roster, values, label)]
    along = Section(title, caption, [maps.by_channel(roster, values, label, errors)])
    parts.insert(bool(len(maps.moved_units(roster))), along)
    yield from parts


def flagged(roster: Roster, units: Mapping[str, Array] | None) -> Section:
    lead = "Click a heading to sort." if len(roster.flagged) else "No channel is flagged."
    caption = f"{lead} Type an ID or a unit to find any channel, flagged or not."
    return Section("What is flagged", caption, table=units, lists_channels=True)


def culprit_table(culprits: Sequence[Culprit], unit: str) -> dict[str, Array] | None:
    if not culprits:
        return None
    return {
        "verdict": np.array([one.code for one in culprits]),
        "where": np.array([one.where for one in culprits]),
        "channels": np.array([len(one.rows) for one in culprits]),
        f"shift ({unit})": np.array([one.shift for one in culprits], float),
        "what": np.array([one.what for one in culprits]),
    }


def flagged_units(roster: Roster, values: Floats, label: str) -> dict[str, Array] | None:
    """The units of every level that hold flagged channels."""
    tables: list[dict[str, Array]] = []
    for level, units in zip(roster.levels, roster.units, strict=True):
        size, mapped = len(level.names), units[roster.flagged]
        count = np.bincount(mapped[mapped >= 0], minlength=size)
        table = {
            "unit": np.char.add(f"{level.name} ", level.names),
            "channels": np.bincount(units[units >= 0], minlength=size),
            "flagged": count,
            f"mean {label}": maps.unit_statistics(units, values, size)[0],
        }
        tables.append({name: column[count > 0] for name, column in table.items()})
    if not any(len(table["unit"]) for table in tables):
        return None
    joined: dict[str, Array] = {
        name: np.concatenate([table[name] for table in tables]) for name in tables[0]
    }
    order = np.argsort(-joined["flagged"] / joined["channels"], kind="stable")
    return {name: column[order] for name, column in joined.items()}


def worst_residuals(
    worst: Mapping[str, Array], pairs: Residuals, effect: ResidualSample, label: str
) -> Iterator[Section]:
    """``worst`` has the rows of some channels under each title."""
    figures, usual = [], effect.after.sample[:: 1 + len(effect.after.sample) // 100_000]
    for title, rows in list(worst.items())[:_MOST_HISTOGRAMS]:
        if len(own := pairs.of(rows)):
            figures.append(
                plots.residuals(title, own, usual, effect.cores[1].width, effect.tick, label)
            )
    if figures:
        caption = "Red: their own pairs after the correction. Grey: the shape of all pairs."
        yield Section("Residuals of the worst", caption, figures)


def before_and_after(effect: ResidualSample, label: str, is_sample: bool = False) -> Section:
    series = zip((effect.before, effect.after), effect.cores, strict=True)
    caption = "Dashed: a Gaussian core fitted over flat background. The right view shows the tails."
    caption += f" Drawn from a sample of {effect.after.count:,} pairs." * is_sample
    figures = plots.distributions(
        dict(zip(("before", "after"), series, strict=True)), effect.tick, label
    )
    return Section("Before and after the correction", caption, figures)


def coverage(roster: Roster, counts: Array, summary: Mapping[str, object]) -> Section:
    noun = "hits" if "events" in summary else "pairs"
    figure = maps.by_channel(roster, counts.astype(float), noun, height=240)
    figure.axes(yaxis={"rangemode": "tozero"})
    return Section(
        f"{noun.capitalize()} per channel", "Errors fall with the square root of this.", [figure]
    )


def time_against_charge(effect: ResidualSample) -> Iterator[Section]:
    if (found := effect.unfitted_walk()) is not None:
        caption = "How late hits of each charge still are after the correction. It should be flat."
        yield Section("Time against charge", caption, [plots.time_against_charge(found)])


def geometry(effect: ResidualSample, label: str) -> Iterator[Section]:
    channels = effect.calibration.channels[np.argsort(effect.ranks)]
    if len(channels) <= _SMALL_DETECTOR:
        counts = effect.crossings.matrix()
        counts[counts == 0] = np.nan
        sums = {"before": effect.before_sums, "after": effect.after_sums}
        means = {name: one.matrix(-1) / counts for name, one in sums.items()}
        yield Section(
            "Mean residual by partner",
            "A pattern that survives points to accidentals, or to a wrong geometry or speed.",
            plots.partner_means(means, channels, f"mean {label}"),
        )
    yield crossing_matrix(effect.crossings, channels)


def crossing_matrix(crossings: Crossings, channels: Array) -> Section:
    matrix, block = crossings.matrix(), crossings.block
    if block > 1:  # coarser still, to keep the page small
        step = -(-len(matrix) // _MATRIX_CELLS)
        starts, block = np.arange(0, len(matrix), step), block * step
        matrix = np.add.reduceat(np.add.reduceat(matrix, starts), starts, axis=1)
    shares = matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1e-300)
    caption = "The share of each channel's pairs that it has with each partner."
    caption += f" A cell spans {block} channels each way." * (block > 1)
    return Section("Crossing matrix", caption, [plots.crossing_matrix(shares, channels[::block])])
