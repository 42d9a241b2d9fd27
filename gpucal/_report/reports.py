"""What the report of each result shows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._checks.statuses import THIN_PAIRS
from gpucal._data.calibration import Calibration, latest
from gpucal._data.channels import find_channels
from gpucal._data.report_data import Layout
from gpucal._jobs.report_samples import flagged_channels
from gpucal._jobs.residual_sample import ResidualSample
from gpucal._report import maps, plots, sections, tables
from gpucal._report.history import history_sections
from gpucal._report.page import Section
from gpucal._report.roster import Roster

if TYPE_CHECKING:
    from gpucal._checks.culprits.culprit import Culprit
    from gpucal._jobs.apply import Corrected
    from gpucal._jobs.compare import Comparison
    from gpucal._jobs.inspect import Inspection
    from gpucal._jobs.validate import Validation

Body = tuple[Roster, list[Section]]
_RESIDUAL = {"time": "Δ (ns)", "gain": "ln(q1 / q2)"}


def _constants(result: Calibration) -> tuple[str, Floats, Floats | None]:
    if result.kind == "time":
        return "offset (ns)", result.offsets, result.errors
    return "gain", result.gains, None if result.errors is None else result.errors * result.gains


def calibration_body(result: Calibration, layout: Layout, truth: Calibration | None = None) -> Body:
    plain, residual = latest(result), _RESIDUAL[result.kind]
    label, values, errors = _constants(plain)
    columns = {label: values, "error": errors, "status": plain.status, "pairs": plain.pairs}
    badness = 1.0 * (plain.status != "thin")
    for finding in result.summary.get("findings", ()):
        if finding["channels"]:
            rows = find_channels(result.channels, finding["channels"])
            badness[rows] = np.maximum(badness[rows], 2 + 1 / (1 + np.arange(len(rows))))
    roster = Roster(result.channels, columns, plain.status, layout, badness, plain.pairs)

    title = "Offsets" if result.kind == "time" else "Gains"
    caption = (
        "Corrected time = time − offset." if result.kind == "time" else "Divide charges by them."
    )
    caption += " These are the last interval's." * (result.intervals is not None)
    parts = [
        *history_sections(result, roster),
        *sections.of_values(roster, title, caption, label, values, errors),
        *(_against_truth(roster, plain, truth) if truth else ()),
        sections.flagged(roster, sections.flagged_units(roster, values, label)),
    ]
    if effect := ResidualSample.of_table(result, result._kept.random):
        if any(one["code"] == "time_walk" for one in result.summary.get("findings", ())):
            parts[:0] = sections.time_against_charge(effect)
        if doubted := ResidualSample.of_table(result, result._kept.flagged):
            rows = flagged_channels(result)
            worst = {
                f"channel {result.channels[r]} ({plain.status[r]})": np.array([r]) for r in rows
            }
            parts += sections.worst_residuals(worst, doubted.residuals, effect, residual)
        is_sample = effect.after.count < result.summary["pairs"]
        parts.append(sections.before_and_after(effect, residual, is_sample))
    parts += _of_the_fit(result)
    if plain.pairs.any():
        parts.append(sections.coverage(roster, result.pairs, result.summary))
    return roster, [*parts, *(sections.geometry(effect, residual) if effect else ())]


def _of_the_fit(result: Calibration) -> Iterator[Section]:
    if result.walk is not None:
        yield Section(
            "Time walk",
            "Subtracted with the offset. It is zero at the median charge and flat beyond its ends.",
            plots.walk_curve(result.walk, result.walk_scales),
        )
    if len(result.history):
        refined = any(result.settings.get(name) for name in ("robust", "walk", "fit_speed"))
        caption = "The largest change of any constant in each iteration."
        caption += " Each tooth is one round of new weights or terms." * refined
        label = "largest step" + " (ns)" * (result.kind == "time")
        yield Section("Convergence", caption, [plots.convergence(result.history, label)])


def _against_truth(roster: Roster, result: Calibration, truth: Calibration) -> Iterator[Section]:
    missed, label = result.offsets - truth.correction(result.channels), "found − true (ns)"
    missed -= np.nanmean(missed)
    along = maps.by_channel(roster, missed, label)
    along.width = 2 / 3
    yield Section(
        "Against the truth",
        f"The offsets that were found, less those simulated: {np.nanstd(missed):.3f} ns RMS.",
        [along, plots.histogram(missed, label, "channels", 1 / 3)],
    )


def _badness(culprits: Sequence[Culprit], size: int) -> Floats:
    badness = np.zeros(size)
    for culprit in reversed(culprits):
        badness[culprit.rows] = badness.max() + 1 if len(culprits) < 1000 else culprit.harm
    return badness


def validation_body(validation: Validation, layout: Layout) -> Body:
    constants, effect, culprits = validation._constants, validation._effect, validation._culprits
    label, shifts, errors = "shift (ns)", validation.shifts, validation.errors
    columns = {
        "verdict": validation.verdicts,
        label: shifts,
        "error of the shift": errors,
        "pairs": validation.pairs,
        "offset (ns)": constants.offsets,
        "error": constants.errors,
        "status": constants.status,
    }
    badness = _badness(culprits, len(shifts))
    roster = Roster(
        validation.channels, columns, validation.verdicts, layout, badness, validation.pairs
    )
    worst = {one.where: one.rows for one in validation._drawn}
    caption = "How late each channel still is after the correction, against the majority."
    return roster, [
        *sections.of_values(roster, "What is left", caption, label, shifts, errors),
        sections.flagged(roster, sections.culprit_table(culprits, "ns")),
        *sections.worst_residuals(worst, validation._residuals, effect, "Δ (ns)"),
        sections.before_and_after(
            effect, "Δ (ns)", effect.after.count < validation.summary["pairs"]
        ),
        sections.coverage(roster, validation.pairs, validation.summary),
        *sections.geometry(effect, "Δ (ns)"),
    ]


def comparison_body(comparison: Comparison, layout: Layout) -> Body:
    table = tables.comparison(comparison)
    unit = "ns" if comparison.summary["kind"] == "time" else "ln gain"
    label, shifts, errors = f"new − old ({unit})", table["shift"], table["error"]
    columns = {"verdict": table["verdict"], label: shifts, "error": errors}
    columns |= {name: table[name] for name in ("old", "new", "status")}
    badness = np.nan_to_num(np.abs(shifts))
    roster = Roster(table["channel"], columns, table["verdict"], layout, badness)
    caption = "After aligning the two calibrations on the channels that stayed put."
    return roster, [
        *sections.of_values(roster, "Shifts", caption, label, shifts, errors),
        sections.flagged(roster, sections.culprit_table(comparison._culprits, unit)),
    ]


def inspection_body(inspection: Inspection, layout: Layout) -> Body:
    from gpucal._solver.spectrum import convergence_rate

    summary, alphas, pairs = inspection.summary, np.linspace(0, 1, 201), inspection.pairs
    rates = [convergence_rate(a, summary["lambda_1"], summary["lambda_min"]) for a in alphas]
    delta, tick = inspection._delta, inspection._tick
    status = np.where(pairs < THIN_PAIRS, "thin", "ok")
    columns = {"pairs": pairs, "group": inspection.groups, "status": status}
    roster = Roster(inspection.channels, columns, status, layout, -1.0 * pairs)
    return roster, [
        Section(
            "Δ before calibration",
            "Dashed: a Gaussian core fitted over flat background.",
            plots.distributions({"before": (delta, delta.core(tick))}, tick, "Δ (ns)"),
        ),
        sections.coverage(roster, pairs, summary),
        *maps.detector_sections(roster, pairs.astype(float), "pairs"),
        sections.flagged(roster, sections.flagged_units(roster, pairs.astype(float), "pairs")),
        Section(
            "Spectrum of the largest group",
            "Eigenvalues of its crossing matrix, and the rate that they give a fixed damping.",
            plots.convergence_rates(alphas, rates, inspection.eigenvalues),
        ),
        sections.crossing_matrix(
            inspection._shown_crossings, inspection.channels[np.argsort(roster.ranks)]
        ),
    ]


def correction_body(hits: Corrected, layout: Layout) -> Body:
    nobody: Array = np.empty(0, str)
    return Roster(nobody, {}, nobody, Layout()), [
        Section(title, "Of the corrected hits.", [plots.histogram(_flat(hits[name]), name, "hits")])
        for name, title in (("correction", "Corrections"), ("gain", "Gains"))
        if name in hits
    ]


def _flat(column: Array) -> Floats:
    """A table with a row for each event has a list of hits in each."""
    return np.asarray(column.flatten() if hasattr(column, "flatten") else column, float)
