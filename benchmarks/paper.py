"""The numerical studies of arXiv:2508.07846, simulated again: ``python benchmarks/paper.py``.

Rewrites the tables of docs/paper.md and its figures, and exits 1 if a result misses its target.
"""

import re
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import gpucal

DOCS = Path(__file__).resolve().parents[1] / "docs"
FULL_SFGD = {"size": (192, 56, 182), "offsets": "boards"}
FULL_TOF = {"size": (20, 18, 20, 20, 20, 20), "cosmic": True, "hits": True, "events": 180_000}

tables = {}
missed = []


def record(table, label, value, unit, low=-np.inf, high=np.inf):
    """A row of results, with the range that it must lie in."""
    target = f"at most {high:g}" if np.isinf(low) else f"{low:g} to {high:g}"
    shown = f"{value:.1f}" if value >= 1 else f"{value:.2g}"
    if not low <= value <= high:
        missed.append(label)
        shown = f"**missed:** {shown}"
    rows = tables.setdefault(table, [("simulated", "result", "target")])
    rows.append((label, f"{shown} {unit}", f"{target} {unit}" if np.isfinite(high) else ""))


def panels(count):
    return Figure(figsize=(3.7 * count, 3.0), layout="constrained").subplots(1, count)


def save(axes, name, dpi=100):
    path = DOCS / "figures" / f"paper-{name}.png"
    path.parent.mkdir(exist_ok=True)
    axes[0].figure.savefig(path, dpi=dpi)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)


def histograms(axis, samples, edge, xlabel, ylabel, title, bins=60):
    for (label, values), style in zip(samples.items(), ["-", "--", "-"], strict=False):
        axis.stairs(*np.histogram(values, bins, (-edge, edge)), label=label, ls=style, lw=1.4)
    axis.set(xlabel=xlabel, ylabel=ylabel, title=title)
    axis.set(xlim=(-edge, edge), ylim=(0, 1.35 * axis.get_ylim()[1]))
    axis.legend(frameon=False, fontsize=8, loc="upper left")


def errors_in_ps(result, made):
    return 1000 * (result.offsets - made.truth.correction(result.channels))


def before_and_after(axis, pairs, result, edge, title):
    """Draw Δ, and return both resolutions in ps."""
    summary = gpucal.validate(pairs, result).summary
    before, after = (1000 * summary[f"resolution_{when}"] for when in ("before", "after"))
    offsets = result.correction(pairs.channels)
    samples = {
        f"before: {before:.0f} ps a hit": pairs.delta,
        f"after: {after:.0f} ps a hit": pairs.delta - offsets[pairs.first] + offsets[pairs.second],
    }
    histograms(axis, samples, edge, "Δ (ns)", "pairs", title)
    return before, after


def exact_recovery():
    axes = panels(2)
    for axis, shape, name in zip(
        axes, ["gaussians", "uniform"], ["two Gaussians", "uniform"], strict=True
    ):
        made = gpucal.simulate("sfgd", offsets=shape, smearing=0)
        result = gpucal.calibrate(made.pairs, alpha=0.5, iterations=40)
        worst = abs(errors_in_ps(result, made)).max()
        record("exact", f"largest error of 600 offsets, {name}", worst, "ps", high=0.1)
        samples = {"injected": made.truth.offsets, "found": result.offsets}
        edge = 1.1 * abs(result.offsets).max()
        histograms(axis, samples, edge, "offset (ns)", "channels", f"Toy SuperFGD, {name}", 30)
    save(axes, "exact")


def smeared_recovery():
    axes, samples = panels(2), {}
    for pairs, plain in {50_000: 41, 150_000: 25, 300_000: 17}.items():
        made = gpucal.simulate("sfgd", pairs=pairs, smearing=0.25)
        result = gpucal.calibrate(made.pairs)
        errors = samples[f"{pairs:,} pairs"] = errors_in_ps(result, made)
        limits = round(0.85 * plain), round(1.15 * plain)
        record("smeared", f"RMS offset error, {pairs:,} pairs", errors.std(), "ps", *limits)
    before, after = before_and_after(axes[0], made.pairs, result, 3, "Toy SuperFGD, smeared")
    record("smeared", "resolution before", before, "ps")
    record("smeared", "resolution after", after, "ps", 245, 255)
    histograms(axes[1], samples, 150, "found − injected (ps)", "channels", "Offset errors", 30)
    save(axes, "smeared")


def convergence():
    made = gpucal.simulate("sfgd", pairs=150_000, smearing=0.25)
    spectrum = gpucal.inspect(made.pairs).summary
    extremes = np.array([spectrum["lambda_1"], spectrum["lambda_min"]])
    limit = gpucal.calibrate(made.pairs, alpha=0.8, iterations=100).offsets
    axes, steps = panels(2), np.arange(1, 41)
    rows = tables["convergence"] = [("α", "predicted factor", "measured factor")]
    for alpha in (0.1, 0.3, 0.5, 0.8, 1.0):
        runs = [gpucal.calibrate(made.pairs, alpha=alpha, iterations=int(k)) for k in steps]
        path = np.array([run.offsets for run in runs])
        left = np.linalg.norm(path - limit, axis=1)
        left = left[left > 1e-11]
        predicted = abs(1 - alpha + alpha * extremes).max()
        # Over an even number of steps, since modes of negative λ change sign at each.
        name, measured = f"{alpha:.1f}", (left[-1] / left[-11]) ** 0.1
        rows.append((name, f"{predicted:.3f}", f"{measured:.3f}"))
        if abs(measured - predicted) > 0.03:
            missed.append(f"rate at α = {name}")
        axes[0].semilogy(steps, np.linalg.norm(path - made.truth.offsets, axis=1), label=name)
        shown = steps[: len(left)]
        (dots,) = axes[1].semilogy(shown, left, ".", ms=4)
        axes[1].plot(shown, left[-1] * predicted ** (shown - shown[-1]), c=dots.get_color(), lw=1)
    axes[0].set(xlabel="iteration", ylabel="distance (ns)", title="From the injected offsets")
    axes[0].legend(title="α", frameon=False, fontsize=8)
    axes[1].legend(axes[1].lines[:2], ["measured", "predicted slope"], frameon=False, fontsize=8)
    axes[1].set(xlabel="iteration", title="From the converged offsets")
    save(axes, "convergence")


def crossing_matrices():
    axes = panels(2)
    rows = tables["crossing"] = [("simulated", "λ₁", "smallest λ", "best α")]
    for axis, kind, name in zip(axes, ["sfgd", "tof"], ["Toy SuperFGD", "Toy ToF"], strict=True):
        found = gpucal.inspect(gpucal.simulate(kind).pairs)
        image = axis.imshow(np.ma.masked_equal(found.crossing_matrix, 0), interpolation="nearest")
        axis.figure.colorbar(image, label="share of the row's pairs", shrink=0.8)
        axis.set(xlabel="channel", ylabel="channel", title=name)
        keys = ("lambda_1", "lambda_min", "best_alpha")
        rows.append((name, *(f"{found.summary[key]:.3f}" for key in keys)))
    save(axes, "crossing", dpi=280)  # a pixel for each of 600 channels


def toy_tof():
    made, axes = gpucal.simulate("tof", pairs=100_000, smearing=0.13), panels(2)
    result = gpucal.calibrate(made.pairs, alpha=0.5, iterations=100)
    before, after = before_and_after(axes[0], made.pairs, result, 2.5, "Toy ToF")
    errors = errors_in_ps(result, made)
    record("tof", "resolution before", before, "ps")
    record("tof", "resolution after", after, "ps", 126.1, 133.9)
    record("tof", "RMS offset error", errors.std(), "ps")
    histograms(
        axes[1], {"30 bars": errors}, 10, "found − injected (ps)", "bars", "Offset errors", 15
    )
    save(axes, "tof")


def resolution(kind, **options):
    """Without calibration, in ns, on events that no study uses."""
    return gpucal.simulate(kind, run=9, **options).pairs.delta.std() / np.sqrt(2)


def tuned(kind, before, floor, **options):
    """The smearing and spread that give these resolutions with no and with perfect constants."""
    geometry = resolution(kind, smearing=0, spread=0, **options)
    smeared = resolution(kind, smearing=floor, spread=0, **options)
    spread = resolution(kind, smearing=0, spread=1, **options)
    return {
        "smearing": floor * np.sqrt((floor**2 - geometry**2) / (smeared**2 - geometry**2)),
        "spread": np.sqrt((before**2 - floor**2) / (spread**2 - geometry**2)),
    }


def full_size():
    axes = panels(3)
    inputs = tuned("sfgd", 1.81, 1.36, pairs=3_000_000, **FULL_SFGD)
    made = gpucal.simulate("sfgd", pairs=10_000_000, **FULL_SFGD, **inputs)
    result = gpucal.calibrate(made.pairs)
    other = gpucal.simulate("sfgd", pairs=3_000_000, run=1, **FULL_SFGD, **inputs).pairs
    report("SuperFGD", axes[0], inputs, made, result, other, 8, (1800, 1820), 1380)
    axes[1].plot(result.channels[:4096], result.offsets[:4096], ".", ms=1)
    axes[1].set(xlabel="channel", ylabel="offset (ns)", title="Its first 16 boards, as found")

    inputs = tuned("tof", 0.2982, 0.1753, **FULL_TOF)
    made, other = (gpucal.simulate("tof", run=run, **FULL_TOF, **inputs) for run in (0, 1))
    result = gpucal.calibrate(made.pairs)
    report("ToF", axes[2], inputs, made, result, other.pairs, 1.4, (296, 300), 178)
    save(axes, "full-size")


def report(name, axis, inputs, made, result, other, edge, start, goal):
    before, after = before_and_after(axis, other, result, edge, f"Simulated {name}")
    record("full", f"{name}: chosen smearing", 1000 * inputs["smearing"], "ps")
    record("full", f"{name}: chosen RMS of the offsets", 1000 * made.truth.offsets.std(), "ps")
    record("full", f"{name}: resolution before", before, "ps", *start)
    record("full", f"{name}: resolution after", after, "ps", high=goal)
    record("full", f"{name}: RMS offset error", errors_in_ps(result, made).std(), "ps")


def main():
    for study in (
        exact_recovery,
        smeared_recovery,
        convergence,
        crossing_matrices,
        toy_tof,
        full_size,
    ):
        study()
    page = DOCS / "paper.md"
    text = page.read_text(encoding="utf-8")
    for name, (header, *rows) in tables.items():
        table = "".join(
            f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows)
        )
        print(table)
        text = re.sub(rf"(<!-- {name} -->\n\n)(\|.*\n)*", rf"\g<1>{table}", text)
    page.write_text(text, encoding="utf-8")
    if missed:
        sys.exit(f"missed: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
