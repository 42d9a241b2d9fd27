"""``calibrate``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Progress, no_progress
from gpucal._data.calibration import Calibration, latest
from gpucal._data.pairs import PackedPairs
from gpucal._data.report_data import Layout
from gpucal._jobs.fitting import fit_source
from gpucal._jobs.pairs import unwrap
from gpucal._jobs.prior_knowledge import kept_terms, knowledge_by_channels
from gpucal._jobs.provenance import with_paths
from gpucal._jobs.report_samples import with_layout
from gpucal._jobs.running import Hardware
from gpucal._jobs.source import Source
from gpucal._jobs.strict import enforce
from gpucal._reading.settings import with_settings
from gpucal._solver.settings import Settings


@with_settings()
def calibrate(
    pairs: Any,
    *,
    backend: str = "auto",
    alpha: float | str = "auto",
    tol: float = Settings.tol,
    max_iterations: int = Settings.max_iterations,
    iterations: int | None = None,
    start: Calibration | str | PathLike[str] | None = None,
    reference: Mapping[Any, float] | None = None,
    robust: bool = False,
    errors: bool = False,
    balance: bool = False,
    walk: str | None = None,
    fit_speed: bool = False,
    map: Any = None,
    levels: str | Sequence[str] | None = None,
    only: str | None = None,
    by: str | None = None,
    mean_slopes: str | float | Sequence[float] | None = None,
    strict: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress = no_progress,
    **reading: Any,
) -> Calibration:
    """Find each channel's time offset in ns: corrected time = time − offset.

    ``pairs`` is a ``Pairs``, or files or a table with the keywords of ``read_pairs``, those of
    ``build_pairs``, or ``events`` and ``event_slopes``. The other
    keywords mirror the flags of ``gpucal calibrate``; ``scheduler`` is an address or a Dask
    ``Client``. A fit that does not converge is returned with ``converged`` false. With
    ``strict``, any of the summary's ``findings`` raises a ``GpucalError`` instead.

    ``settings`` names a TOML file or a .json calibration that supplies any of these keywords.

    >>> from gpucal import Pairs
    >>> result = calibrate(Pairs([1, 2], [2, 3], t1=[13.0, 20.0], t2=[10.0, 20.0], s12=0))
    >>> result.offsets.round(3).tolist()
    [2.0, -1.0, -1.0]
    """
    settings = Settings(
        alpha=alpha,
        tol=tol,
        max_iterations=max_iterations,
        iterations=iterations,
        reference=reference or {},
        robust=robust,
        errors=errors,
        balance=balance,
        walk=walk,
        fit_speed=fit_speed,
        by=by,
        mean_slopes=None if mean_slopes is None else _numbers(mean_slopes),
    )
    if start is not None:
        from gpucal._store.files import as_calibration

        start = latest(as_calibration(start))
        if start.kind != "time":
            raise InputError("the starting calibration holds gains, not time offsets")
    kept = kept_terms(start if only else None)
    need = tuple(dict.fromkeys(settings.columns + kept.columns))
    if by and not isinstance(unwrap(pairs), PackedPairs):
        reading = reading | {"by": by}
    source = Source.of(pairs, reading, need, settings.helpful_columns + ("s12",) * bool(kept.speed))
    # The paper's iteration and --balance are defined on pairs.
    source = source.by_events(map, may_choose=alpha == "auto" and not (iterations or balance))
    if settings.mean_slopes is not None and (
        only or len(settings.mean_slopes) != len(source.slopes)
    ):
        raise InputError(
            "--mean-slopes needs one number for each column of --event-slopes, and no --only"
        )
    if by and source.options is None and "by" not in source.input.columns:
        raise InputError(f"these pairs lack {by}: read them with read_pairs(..., by={by!r})")
    layout = Layout(map, _levels(levels, only, start), None, source.channel_parts, source.slopes)
    if layout.levels:
        settings = replace(settings, levels=tuple(layout.levels), only=only)
    hardware = Hardware(backend, workers, scheduler)
    result = fit_source(
        source, settings, knowledge_by_channels(start, layout), "time", hardware, progress
    )
    layout = layout._replace(detector=reading.get("detector"))
    return enforce(with_layout(with_paths(result, map), layout), strict)


def _numbers(slopes: str | float | Sequence[float]) -> tuple[float, ...]:
    try:
        return tuple(map(float, slopes.split(",") if isinstance(slopes, str) else np.ravel(slopes)))
    except (TypeError, ValueError):
        raise InputError(f"--mean-slopes {slopes}: give numbers, as in 0,0") from None


def _levels(
    levels: str | Sequence[str] | None, only: str | None, start: Calibration | None
) -> list[str] | None:
    """Those that are fitted: down to ``only``, if that is given."""
    if only is not None:
        if start is None:
            raise InputError("--only moves the units of earlier constants: name them with --start")
        earlier = start.settings.get("levels") or ()
        levels = levels or (earlier if only in earlier else [only])
    if levels is None:
        return None
    from gpucal._reading.units import level_names

    names = level_names(levels)
    if only is not None and only not in names:
        raise InputError(f"--only {only} is not one of --levels {','.join(names)}")
    return names if only is None else names[: names.index(only) + 1]
