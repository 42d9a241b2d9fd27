"""``gpucal simulate``."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from gpucal._base.errors import InputError
from gpucal._cli.console import JsonFlag, show_summary


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def _whole(text: str) -> int:
    """Also as 1e6."""
    with suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    raise typer.BadParameter(f"{text} is not a whole number")


def _count(text: str) -> Any:
    return typer.Option(metavar="N", help=text, parser=_whole)


def simulate(
    kind: Annotated[
        str, typer.Argument(metavar="sfgd|tof|bars|array", help="The kind of detector.")
    ],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FILE", help=".parquet, .root or .csv.")
    ],
    size: Annotated[
        str | None,
        _option(
            "NxN...",
            "sfgd: cubes (20x5x20). tof: bars of every panel (5), or of each of the six. "
            "bars: planes and their bars (10x32). array: stations (20x20).",
        ),
    ] = None,
    pairs: Annotated[int | None, _count("How many pairs. Default: 300000.")] = None,
    hits: Annotated[bool, typer.Option("--hits", help="Write hits instead of pairs.")] = False,
    events: Annotated[int | None, _count("How many events of hits. Default: 20000.")] = None,
    offsets: Annotated[str, _option("SHAPE", "uniform, gaussians or boards.")] = "uniform",
    spread: Annotated[float, _option("NS", "The scale of the offsets.")] = 1.0,
    smearing: Annotated[
        float | None, _option("NS", "The resolution of a hit. Default: 0.25; tof 0.13; array 1.")
    ] = None,
    accidentals: Annotated[float, _option("SHARE", "Chance pairs, or noise hits.")] = 0.0,
    accidental_window: Annotated[float, _option("NS", "They are flat over ± this.")] = 100.0,
    dead: Annotated[float, _option("SHARE", "Channels that never fire.")] = 0.0,
    seed: Annotated[int, _option("N", "Fixes the offsets and the dead channels.")] = 0,
    run: Annotated[int, _option("N", "An independent sample on the same detector.")] = 0,
    alternate_ends: Annotated[
        bool, typer.Option("--alternate-ends", help="Read parallel fibres at alternating ends.")
    ] = False,
    cosmic: Annotated[bool, typer.Option("--cosmic", help="tof: cosmic-ray angles.")] = False,
    tracker: Annotated[
        bool, typer.Option("--tracker", help="tof hits: external positions, an offset an end.")
    ] = False,
    map: Annotated[
        Path | None, _option("FILE", "sfgd: a real map, with channel, x, y, z, crate and slot.")
    ] = None,
    crate_spread: Annotated[float | None, _option("NS", "σ of the crates' shifts.")] = None,
    board_spread: Annotated[float | None, _option("NS", "σ of the boards' shifts.")] = None,
    channel_spread: Annotated[float | None, _option("NS", "σ of channels on a board.")] = None,
    runs: Annotated[int | None, _option("N", "So many runs of that size, in a column run.")] = None,
    jumps: Annotated[int, _option("N", "How often a board jumps between two runs.")] = 0,
    jump_size: Annotated[float, _option("NS", "Each jump is ± this.")] = 1.25,
    drift: Annotated[float, _option("NS", "One board drifts this far over the runs.")] = 0.0,
    map_output: Annotated[
        Path | None,
        _option("FILE", "For crates, slots and stations. Default, where of use: NAME-map.csv."),
    ] = None,
    truth: Annotated[
        Path | None, _option("FILE", "For the offsets. Default: NAME-truth.csv beside the output.")
    ] = None,
    detector: Annotated[
        Path | None, _option("FILE.toml", "For the geometry. Default: NAME-detector.toml.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Simulate pairs or hits, and write them with the true offsets and the detector file."""
    from gpucal._detectors.description import write_description
    from gpucal._formats.outputs import atomic_outputs, check_outputs, suffix_of
    from gpucal._jobs import simulate as simulation
    from gpucal._reading.tables import TABLE_SUFFIXES, write_table
    from gpucal._store.files import CALIBRATION_SUFFIXES, write_calibration

    check_outputs([output], suffixes=TABLE_SUFFIXES)
    stem = output.name[: -len(suffix_of(output))]
    truth = truth or output.with_name(f"{stem}-truth.csv")
    is_array = kind == "array"
    if is_array and detector:
        raise InputError("an array has no detector file: its map has the stations' places")
    detector = detector or output.with_name(f"{stem}-detector.toml")
    check_outputs([truth], suffixes=CALIBRATION_SUFFIXES)
    check_outputs([detector], suffixes=[".toml"])
    files = {"output": output, "truth": truth} | ({} if is_array else {"detector": detector})
    has_units = map is None and (runs, crate_spread, board_spread) != (None, None, None)
    if map_output or has_units or is_array:
        files["map"] = map_output or output.with_name(f"{stem}-map.csv")
        check_outputs([files["map"]], suffixes=TABLE_SUFFIXES)
    suffixes = [*CALIBRATION_SUFFIXES, ".toml"]
    check_outputs([*files.values()], inputs=[map] if map else [], suffixes=suffixes)
    made = simulation.simulate(
        kind, size=_size(size), pairs=pairs, hits=hits, events=events, offsets=offsets,
        spread=spread, smearing=smearing, accidentals=accidentals,
        accidental_window=accidental_window, dead=dead, seed=seed, run=run,
        alternate_ends=alternate_ends, cosmic=cosmic, tracker=tracker, map=map,
        crate_spread=crate_spread, board_spread=board_spread, channel_spread=channel_spread,
        runs=runs, jumps=jumps, jump_size=jump_size, drift=drift,
    )  # fmt: skip
    with atomic_outputs([*files.values()]) as drafts:
        write_table(drafts[0], made.table)
        write_calibration(made.truth, drafts[1])
        if made.detector:
            write_description(made.detector, drafts[2])
        if "map" in files:
            write_table(drafts[-1], made.map)
    counts = {"pairs" if "ch1" in made.table else "hits": len(made.table["event"])}
    counts["channels"] = len(made.truth.channels)
    written = {name: str(path) for name, path in files.items()}
    rows = [
        *((name, f"{count:,}") for name, count in counts.items()),
        ("written", ", ".join(written.values())),
    ]
    show_summary({"kind": kind, **counts, **written, "warnings": []}, rows, as_json=as_json)


def _size(text: str | None) -> list[int] | None:
    if text is None:
        return None
    if not re.fullmatch(r"\d{1,9}([x×,]\d{1,9})*", text.lower().replace(" ", "")):
        raise InputError(f"--size {text}: give whole numbers, as in 20x5x20")
    return [int(number) for number in re.findall(r"\d+", text)]
