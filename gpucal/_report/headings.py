"""Each result's title, its verdict in one sentence, and the lines of its summary."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

from gpucal._base.words import counted, some_of
from gpucal._data.pairs import dropped_warnings
from gpucal._report import summaries
from gpucal._report.page import Heading
from gpucal._report.summaries import Summary

if TYPE_CHECKING:
    from gpucal._data.calibration import Calibration
    from gpucal._jobs.apply import Corrected
    from gpucal._jobs.compare import Comparison
    from gpucal._jobs.inspect import Inspection
    from gpucal._jobs.pairs import Pairs
    from gpucal._jobs.simulate import Simulation
    from gpucal._jobs.validate import Validation

_VERBS = {"moved": "moved", "silent": "fell silent", "noisy": "became noisy"}
# An RMS of so many times the core is that of the background.
_TAILS = 1.2


def calibration(result: Calibration) -> Heading:
    summary, noun = result.summary, "Time calibration" if result.kind == "time" else "Gains"
    title = noun + f" from {some_of(result.inputs, 3)}" * bool(result.inputs)
    verdict = "Converged." if result.converged else "Not converged: do not use these constants."
    if "joined" in summary:
        verdict = _largest_change(summary) or "Nothing changed."
        return Heading(
            "History", verdict, result.converged, summary, list(summaries.history_rows(summary))
        )
    if "iterations" not in summary:  # a table of constants, or a simulation's truth
        status = Counter(result.status.tolist())
        rows = [
            ("channels", f"{len(result.channels):,}"),
            ("status", ", ".join(f"{count:,} {name}" for name, count in status.most_common())),
            *([("intervals", result.intervals.describe())] if result.intervals else []),
        ]
        verdict = "Constants without a record of their fit." if result.converged else verdict
        return Heading(title, verdict, result.converged, summary, rows)
    if findings := summary.get("findings"):
        verdict = f"{counted(len(findings), 'finding')}. {verdict}"
    if "peak_resolution_before" in summary:
        verdict += " " + _from_to(
            "peak's resolution", summary["peak_resolution_before"], summary["peak_resolution"]
        )
    elif result.kind == "time":
        verdict += f" {_resolutions(summary)}"
    verdict = f"{_largest_change(summary)} {verdict}".strip()
    rows = list(summaries.calibration_rows({"findings": [], **summary}, result.kind))
    return Heading(title, verdict, result.converged, summary, rows)


def validation(result: Validation) -> Heading:
    summary = result.summary
    title = "Validation" + f" on {some_of(summary['inputs'], 3)}" * bool(summary["inputs"])
    mild = all(one["code"] in ("no_constant", "across_groups") for one in summary["findings"])
    verdict = f"{_culprits(summary, 'The constants hold.')} {_resolutions(summary)}"
    return Heading(title, verdict, mild, summary, summaries.validation_rows(summary))


def comparison(result: Comparison) -> Heading:
    summary, title = result.summary, "Comparison of two calibrations"
    verdict, rows = _culprits(summary, "Nothing changed."), summaries.comparison_rows(summary)
    return Heading(title, verdict, not summary["findings"], summary, rows)


def _culprits(summary: Summary, healthy: str) -> str:
    counts: Counter[str] = Counter()
    for culprit in summary["culprits"]:
        counts[culprit["code"]] += len(culprit["channels"])
    if counts:
        worst = summary["culprits"][0]
        named = f"{worst['where']} {worst['what']}."
        if len(summary["culprits"]) == 1:
            return named[0].upper() + named[1:]
        totals = (f"{counted(n, 'channel')} {_VERBS[code]}" for code, n in counts.items())
        return f"{', '.join(totals)}. The worst: {named}"
    return f"{counted(len(summary['findings']), 'finding')}." if summary["findings"] else healthy


def _largest_change(summary: Summary) -> str:
    if not (changes := summaries.largest_changes(summary)):
        return ""
    largest = summaries.change_line(changes[0], summary["by"])
    return (
        f"{counted(len(changes), 'change')}{'; the largest is' if changes[1:] else ','} {largest}."
    )


def _from_to(what: str, before: float, after: float) -> str:
    return f"The {what} goes from {before:.3g} ns to {after:.3g} ns."


def _resolutions(summary: Summary) -> str:
    """Of the peak, where background would hide it."""
    after = summary["resolution_after"]
    if after > _TAILS * (core := summary.get("core_resolution_after", after)):
        return _from_to("peak's resolution", summary["core_resolution_before"], core)
    return _from_to("resolution", summary["resolution_before"], after)


def inspection(result: Inspection) -> Heading:
    summary = result.summary
    noun = "event" if "events" in summary else "pair"
    verdict = (
        f"{counted(summary[f'{noun}s'], noun)} link {summary['channels']:,} channels into "
        f"{counted(summary['groups'], 'group')}."
    )
    return Heading(
        "Inspection of the pairs", verdict, True, summary, summaries.inspection_rows(summary)
    )


def pairs(held: Pairs) -> Heading:
    rows = [("pairs", f"{len(held):,}"), ("channels", f"{len(held.channels):,}")]
    rows += [("inputs", some_of(held.inputs))] * bool(held.inputs)
    summary = {"warnings": [*held.warnings, *dropped_warnings(held.dropped)]}
    return Heading("Pairs", f"{counted(len(held), 'pair')} can be used.", True, summary, rows)


def correction(hits: Corrected) -> Heading:
    summary = hits.summary
    rows = list(summaries.correction_rows(summary))
    verdict = f"{summary['corrected']:,} of {counted(summary['hits'], 'hit')} were corrected."
    rows.append(("columns", ", ".join(hits)))
    return Heading("Corrected hits", verdict, not summary["uncorrected"], summary, rows)


def simulation(made: Simulation) -> Heading:
    rows = [
        ("detector", made.detector.get("kind", "array")),
        ("pairs" if "ch1" in made.table else "hits", f"{len(made.table['event']):,}"),
        ("channels", f"{len(made.truth.channels):,}"),
        ("columns", ", ".join(made.table)),
    ]
    return Heading("Simulation", "Simulated data, with known offsets.", True, {}, rows)
