"""Keeping a few pairs of a fit, so that its report need not read the files again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import chain, zip_longest
from typing import TYPE_CHECKING

import numpy as np

from gpucal._backends.base import Backend
from gpucal._base.types import Array
from gpucal._checks.peak import fit_core
from gpucal._data.calibration import Calibration
from gpucal._data.channels import find_channels
from gpucal._data.pairs import PackedPairs
from gpucal._data.report_data import Layout, ReportData
from gpucal._jobs.covered import AS_READ

if TYPE_CHECKING:
    from gpucal._solver.gains.charges import Charges

_SAMPLE_PAIRS = 1 << 16
_FLAGGED_CHANNELS = 9


def flagged_channels(result: Calibration) -> Array:
    """The rows of the worst few, from each finding in turn."""
    lists = (one["channels"][:_FLAGGED_CHANNELS] for one in result.summary.get("findings", ()))
    ids = [*dict.fromkeys(one for one in chain(*zip_longest(*lists)) if one is not None)]
    wanted = np.array(ids[:_FLAGGED_CHANNELS], result.channels.dtype)
    return find_channels(result.channels, wanted) if ids else np.empty(0, int)


def random_sample(backend: Backend) -> Mapping[str, Array]:
    """As a rule it is at hand from reading."""
    if excerpt := backend.outline.origin.excerpt:
        names = excerpt.keys() & {"delta", AS_READ}
        return {**excerpt, **{n: backend.without_slopes(excerpt[n], excerpt) for n in names}}
    chance = _SAMPLE_PAIRS / backend.census().pairs
    return _table(backend.sample(np.full(len(backend.outline.channels), chance)))


def with_samples(result: Calibration, backend: Backend) -> Calibration:
    """Only a finding costs a pass over the pairs."""
    channels, random = backend.outline.channels, random_sample(backend)
    if "peak_resolution" in result.summary:
        result = _with_peak_before(result, random, backend.outline.tick)
    chances, rows = np.zeros(len(result.channels)), flagged_channels(result)
    chances[rows] = _SAMPLE_PAIRS / _FLAGGED_CHANNELS / np.maximum(result.pairs[rows], 1)
    if not len(rows):
        return replace(result, _kept=ReportData(random))
    flagged = backend.sample(chances[find_channels(result.channels, channels)])
    return replace(result, _kept=ReportData(random, _table(flagged)))


def _with_peak_before(result: Calibration, sample: Mapping[str, Array], tick: float) -> Calibration:
    if not len(sample["delta"]):
        return result
    width = fit_core(np.abs(sample["delta"]), narrowest=max(tick / 2, 1e-9)).width
    return replace(result, summary={**result.summary, "peak_resolution_before": width / 2**0.5})


def with_charges(result: Calibration, sample: Charges) -> Calibration:
    """For gains, Δ is the logarithm of the ratio of the charges, less the attenuation."""
    sample = sample.lit()
    first, second = sample.first, sample.second
    delta = sample.log_residuals() + result.offsets[first] - result.offsets[second]
    table = {"ch1": result.channels[first], "ch2": result.channels[second], "delta": delta}
    flagged = np.isin([first, second], flagged_channels(result)).any(axis=0)
    parts = np.arange(0, len(delta), 1 + len(delta) // _SAMPLE_PAIRS), np.flatnonzero(flagged)
    random, of_flagged = ({name: v[rows] for name, v in table.items()} for rows in parts)
    return replace(result, _kept=ReportData(random, of_flagged))


def with_layout(result: Calibration, layout: Layout) -> Calibration:
    return replace(result, _kept=replace(result._kept, layout=layout))


def _table(pairs: PackedPairs) -> Mapping[str, Array]:
    return {**pairs.columns, **pairs.channel_columns(), "delta": pairs.delta}
