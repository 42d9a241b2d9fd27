"""What each command's report shows."""

from collections.abc import Iterator

import numpy as np

from gpucal._base.types import Array
from gpucal._base.words import counted, some_of
from gpucal._checks.crossings import Crossings
from gpucal._data.calibration import Calibration, latest
from gpucal._jobs.compare import Comparison
from gpucal._jobs.inspect import Inspection
from gpucal._jobs.validate import Validation
from gpucal._report import plots
from gpucal._report.page import Page, Section
from gpucal._report.summaries import (
    calibration_rows,
    comparison_rows,
    inspection_rows,
    validation_rows,
)

_SMALL_DETECTOR = 256


def calibration_page(result: Calibration, validation: Validation, title: str = "") -> Page:
    summary, result = result.summary, latest(result)
    outcome = "Converged" if result.converged else "Not converged: do not use these constants"
    verdict = (
        f"{outcome}. {_resolutions(summary['resolution_before'], summary['resolution_after'])}"
    )
    if "peak_resolution" in summary:
        verdict += f" Without the background it is {summary['peak_resolution']:.4g} ns."
    refined = any(result.settings[name] for name in ("robust", "walk", "fit_speed"))
    convergence = Section(
        "Convergence",
        "The largest change of any constant in each iteration."
        + " Each tooth is one round of new weights or terms." * refined,
        plots.convergence(result.history, "largest step (ns)"),
    )
    sections = [*_effect(result, validation), convergence, *_geometry(validation)]
    title = title or f"Time calibration of {some_of(result.inputs, 3)}"
    rows = calibration_rows(summary)
    return Page(title, verdict, result.converged, summary, rows, sections)


def validation_page(validation: Validation) -> Page:
    summary, result = validation.summary, latest(validation._calibration)
    before, after = summary["resolution_before"], summary["resolution_after"]
    count, total, _ = validation._sums
    residuals = Section(
        "What is left",
        "Each channel's mean Δ after the correction. It should scatter about zero.",
        plots.by_channel(result.channels, total / np.where(count, count, np.nan), "mean Δ (ns)"),
    )
    sections = [*_effect(result, validation), residuals, *_geometry(validation)]
    return Page(
        f"Validation on {some_of(list(validation._inputs), 3)}",
        _resolutions(before, after),
        validation._improves and result.converged,
        summary,
        validation_rows(summary),
        sections,
    )


def inspection_page(inspection: Inspection) -> Page:
    from gpucal._solver.spectrum import convergence_rate

    summary, alphas = inspection.summary, np.linspace(0, 1, 201)
    rates = [convergence_rate(a, summary["lambda_1"], summary["lambda_min"]) for a in alphas]
    delta, tick = inspection._delta, inspection._tick
    sections = [
        Section(
            "Δ before calibration",
            "Dashed: a Gaussian core fitted over flat background.",
            plots.distributions({"before": (delta, delta.core(tick))}, tick),
        ),
        _coverage(inspection.channels, inspection.pairs),
        Section(
            "Spectrum of the largest group",
            "Eigenvalues of its crossing matrix, and the rate that they give a fixed damping.",
            plots.convergence_rates(alphas, rates, inspection.eigenvalues),
        ),
        _crossing_matrix(inspection._crossings, inspection.channels),
    ]
    verdict = (
        f"{counted(summary['pairs'], 'pair')} link {summary['channels']:,} channels into "
        f"{counted(summary['groups'], 'group')}."
    )
    rows = inspection_rows(summary)
    return Page("Inspection of the pairs", verdict, True, summary, rows, sections)


def comparison_page(comparison: Comparison) -> Page:
    summary = comparison.summary
    kinds = np.where(comparison.moved, "moved", "ok")
    label = "new − old (ns)" if summary["kind"] == "time" else "ln(new / old)"
    channels, shifts, errors = comparison.channels, comparison.shifts, comparison.errors
    section = Section(
        "Shift of each channel",
        "After aligning the two on the channels that stayed put. Triangles lie beyond the frame.",
        plots.by_channel(channels, shifts, label, kinds=kinds, errors=errors),
    )
    changes = (f"{len(summary[name]):,} {name}" for name in ("moved", "appeared", "vanished"))
    return Page(
        "Comparison of two calibrations",
        f"Channels: {', '.join(changes)}.",
        summary["passed"],
        summary,
        comparison_rows(summary, most=200),
        [section],
    )


def _resolutions(before: float, after: float) -> str:
    return f"The resolution goes from {before:.4g} ns to {after:.4g} ns."


def _effect(result: Calibration, validation: Validation) -> Iterator[Section]:
    series = zip((validation._before, validation._after), validation._cores, strict=True)
    yield Section(
        "Δ before and after",
        "Dashed: a Gaussian core fitted over flat background. The logarithmic view shows tails.",
        plots.distributions(dict(zip(("before", "after"), series, strict=True)), validation._tick),
    )
    yield Section(
        "Offsets",
        "Boards and crates show as steps. Triangles lie beyond the frame.",
        plots.by_channel(
            result.channels,
            result.offsets,
            "offset (ns)",
            kinds=result.status,
            errors=result.errors,
        ),
    )
    if result.walk is not None:
        yield Section(
            "Time walk",
            "Subtracted with the offset. It is zero at the median charge and flat beyond its ends.",
            plots.walk_curve(result.walk, result.walk_scales),
        )


def _geometry(validation: Validation) -> Iterator[Section]:
    channels = validation._calibration.channels
    yield _coverage(channels, validation._sums[0])
    if len(channels) <= _SMALL_DETECTOR:
        counts = validation._crossings.matrix()
        counts[counts == 0] = np.nan
        sums = {"before": validation._before_sums, "after": validation._after_sums}
        yield Section(
            "Mean Δ by partner",
            "A pattern that survives points to accidentals, or to a wrong geometry or speed.",
            plots.partner_means({k: v.matrix(-1) / counts for k, v in sums.items()}, channels),
        )
    yield _crossing_matrix(validation._crossings, channels)


def _coverage(channels: Array, pairs: Array) -> Section:
    return Section(
        "Pairs per channel",
        "An offset's error falls with the square root of this.",
        plots.by_channel(channels, pairs.astype(float), "pairs", counts=True),
    )


def _crossing_matrix(crossings: Crossings, channels: Array) -> Section:
    blocks = f" A cell spans {crossings.block} channels each way." * (crossings.block > 1)
    return Section(
        "Crossing matrix",
        f"Which channels pair with which.{blocks}",
        plots.crossing_matrix(crossings.shares(), channels),
    )
