"""Summaries as labelled lines for people, the same on a terminal and in a report."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

from gpucal._base.words import counted, some_of

Summary = Mapping[str, Any]
Rows = Iterator[tuple[str, str]]
_SHOWN = 5


def _change(summary: Summary, key: str, unit: str = " ns", scale: float = 1.0) -> str:
    before, after = (scale * summary[f"{key}_{when}"] for when in ("before", "after"))
    return f"{before:.4g}{unit} before, {after:.4g}{unit} after"


def finding_codes(summary: Summary) -> str:
    return ", ".join(dict.fromkeys(finding["code"] for finding in summary["findings"])) or "none"


def calibration_rows(summary: Summary, kind: str = "time") -> Rows:
    unit, scale = (" ns", 1.0) if kind == "time" else ("%", 100.0)
    remaining = summary["remaining_error"]
    reached = "no estimate" if remaining is None else f"{scale * remaining:.2g}{unit}"
    yield from _change_rows(summary)
    yield (
        "result",
        f"{'converged' if summary['converged'] else 'NOT CONVERGED'} after "
        f"{counted(summary['iterations'], 'iteration')}",
    )
    yield "precision", f"{reached} reached, {scale * summary['tol']:g}{unit} asked"
    yield "back end", f"{summary['backend']} ({summary['device']})"
    yield from _input_rows(summary)
    yield "channels", f"{summary['channels']:,} in {counted(summary['groups'], 'group')}"
    yield "status", ", ".join(f"{count:,} {name}" for name, count in summary["status"].items())
    yield "findings", finding_codes(summary)
    if "peak_resolution" in summary:
        before = summary.get("peak_resolution_before")
        peak = f"{scale * summary['peak_resolution']:.4g}{unit}"
        peak = f"{before:.4g} ns before, {peak} after" if before else peak
        yield "peak", f"resolution {peak}, over {summary['background_share']:.1%} background"
        yield "with background", _change(summary, "resolution", unit, scale)
    else:
        yield "resolution", _change(summary, "resolution", unit, scale)
    if "walk_range" in summary:
        yield "time walk", f"{summary['walk_range']:.3g} ns from its lowest to its highest"
    for name, per in ("speed", " per ns"), ("attenuation", ""):
        if name in summary:
            yield name, f"{summary[name]:.5g} ± {summary[f'{name}_error']:.2g}{per}"
    if "median_error" in summary:
        yield "errors", f"median {scale * summary['median_error']:.3g}{unit}"
    if (loose := summary.get("groups_without_reference")) is not None:
        yield "references", f"none in group {some_of(loose)}" if loose else "in every group"
    if "spreads" in summary:
        yield "spreads", ", ".join(map(_spread, summary["spreads"].items()))
    if "moved" in summary:
        yield from _first_few("moved", [_shifted(one) for one in summary["moved"]])
    if "changes" in summary:
        yield "intervals", f"{summary['intervals']:,}, by {summary['by']}"


def history_rows(summary: Summary) -> Rows:
    yield from _change_rows(summary)
    yield (
        "joined",
        f"{counted(len(summary['joined']), 'calibration')}: {some_of(summary['joined'], 3)}",
    )
    yield "intervals", f"{summary['intervals']:,}, by {summary['by']}"
    yield "channels", f"{summary['channels']:,}"
    yield "findings", finding_codes(summary)


def largest_changes(summary: Summary) -> list[Summary]:
    return sorted(summary.get("changes", ()), key=lambda change: -abs(change["shift"]))


def change_line(change: Summary, column: str) -> str:
    return f"{_shifted(change)} {_when(change, column)}"


def _change_rows(summary: Summary) -> Rows:
    if "changes" in summary:
        lines = [change_line(change, summary["by"]) for change in largest_changes(summary)]
        yield from _first_few("changes", lines)


def correction_rows(summary: Summary) -> Rows:
    def told(count: int, kinds: Mapping[str, int]) -> str:
        return f"{count:,}" + f" ({_counts(kinds)})" * bool(kinds)

    yield from ((name, f"{summary[name]:,}") for name in ("hits", "corrected"))
    doubted = {name: count for name, count in summary["status"].items() if name != "ok"}
    yield "constant not ok", told(summary["not_ok"], doubted)
    yield "uncorrected", told(summary["uncorrected"], summary["reasons"])


def _counts(kinds: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {kind}" for kind, count in kinds.items())


def _spread(level: tuple[str, float | None]) -> str:
    name, spread = level
    return f"{name} not measured" if spread is None else f"{name} {spread:.3g} ns"


def _shifted(unit: Summary) -> str:
    return f"{unit['level']} {unit['name']}: {unit['shift']:+.3g} ± {unit['error']:.2g} ns"


def _when(change: Summary, column: str) -> str:
    if change["kind"] == "step":
        return f"at {column} {change['at']}"
    return f"of drift from {column} {change['at']} to {change['until']}"


def _first_few(label: str, lines: Sequence[str], most: int = 25) -> Rows:
    more = [f"and {len(lines) - most:,} more, which --json lists"] * (len(lines) > most)
    return _listed(label, [*lines[:most], *more] or ["none"])


def _hits(summary: Summary) -> str:
    return f"{summary['hits']:,} hits (left out: {_counts(summary['dropped']) or 'none'})"


def _pairs(summary: Summary) -> str:
    if "hits" in summary:
        return f"{summary['pairs']:,} from {_hits(summary)}"
    dropped = sum(summary["dropped"].values())
    return (
        f"{summary['pairs']:,}"
        + f" used, {dropped:,} dropped ({_counts(summary['dropped'])})" * bool(dropped)
    )


def _input_rows(summary: Summary) -> Rows:
    if "events" not in summary:
        yield "pairs", _pairs(summary)
        return
    yield "events", f"{summary['events']:,} from {_hits(summary)}"
    odd = {"events_too_small": "too small to use", "events_in_line": "with their hits in a line"}
    if counts := [f"{summary[key]:,} {what}" for key, what in odd.items() if summary.get(key)]:
        yield "odd events", ", ".join(counts)
    slopes = (summary.get(key, ()) for key in ("event_slopes", "mean_slopes", "mean_slope_errors"))
    lines = [
        f"{name} not measured" if mean is None else f"{mean:+.3g} ± {error:.2g} ns per {name}"
        for name, mean, error in zip(*slopes, strict=False)
    ]
    yield from _listed("mean slopes", lines)


def culprit_rows(summary: Summary) -> Rows:
    """The worst few of each code. They open the summaries of validate and compare."""
    for code, group in groupby(summary.get("culprits", ()), lambda one: one["code"]):
        lines = [f"{one['where']} {one['what']}" for one in group]
        more = [f"and {len(lines) - _SHOWN:,} more"] * (len(lines) > _SHOWN)
        yield from _listed(code, [*lines[:_SHOWN], *more])


def validation_rows(summary: Summary) -> Rows:
    yield "findings", finding_codes(summary)
    yield "constants", summary["calibration"]
    if summary["inputs"]:
        yield "inputs", some_of(summary["inputs"])
    yield from _input_rows(summary)
    error = summary["median_error"]
    yield (
        "channels",
        f"{summary['channels']:,}" + (f", each tested to about {error:.2g} ns" if error else ""),
    )
    yield "resolution", _change(summary, "resolution")
    yield "Gaussian core", _change(summary, "core_resolution")


def inspection_rows(summary: Summary) -> Rows:
    def iterations(key: str) -> str:
        return "never" if summary[key] is None else counted(summary[key], "iteration")

    if "events" in summary:
        yield from _input_rows(summary)
    else:
        links = counted(summary["channel_pairs"], "channel pair")
        yield "pairs", f"{_pairs(summary)}, on {links}"
    yield "channels", f"{summary['channels']:,}, {summary['thin']:,} of them thin"
    coverage = summary["pairs_per_channel"]
    yield (
        f"{'hits' if 'events' in summary else 'pairs'} per channel",
        ", ".join(f"{name} {n:,.0f}" for name, n in coverage.items()),
    )
    yield "groups", f"{summary['groups']:,}; the largest has {summary['largest_group']:,} channels"
    yield "bipartite", "yes" if summary["bipartite"] else "no"
    yield "eigenvalues", f"λ₁ {summary['lambda_1']:.6g}, λ_min {summary['lambda_min']:.6g}"
    yield "spectral gap", f"{summary['spectral_gap']:.4g}"
    yield "best fixed α", f"{summary['best_alpha']:.6g}"
    yield (
        "1 ns to 0.1 ps",
        f"{iterations('expected_iterations')} at that α, "
        f"{iterations('expected_iterations_at_half')} at α = 0.5",
    )


def comparison_rows(summary: Summary) -> Rows:
    unit = " ns" if summary["kind"] == "time" else " in ln gain"
    yield "findings", finding_codes(summary)
    yield from ((age, summary[age]) for age in ("old", "new"))
    yield "common channels", f"{summary['common']:,}"
    yield (
        "shifts",
        f"RMS {summary['rms_shift']:.3g}{unit}, median error {summary['median_error']:.2g}{unit}",
    )
    for name in "appeared", "vanished":
        if channels := summary[name]:
            yield name, f"{counted(len(channels), 'channel')}: {some_of(channels)}"
    if summary["threshold"] is not None:
        verdict = "passed" if summary["passed"] else "FAILED"
        beyond = counted(summary["beyond_threshold"], "channel")
        text = f"{verdict}: {beyond} moved by more than {summary['threshold']:g}{unit}"
        within = len(summary["within_errors"])
        yield (
            "threshold",
            text + f"; for {within:,} of them that is within the errors" * bool(within),
        )


def _listed(label: str, lines: Sequence[str]) -> Rows:
    for number, line in enumerate(lines):
        yield "" if number else label, line
