"""Whatever is fed to gpucal's own parsers gives a result or a ``GpucalError``.

The run is seeded and short. FUZZ_EXAMPLES=5000 makes it long, with a new seed each time.
"""

import json
import os
from contextlib import suppress
from pathlib import Path

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import gpucal
from tests.detectors.cases import BARS, EXAMPLES, SFGD, TOF, one_event
from tests.formats.test_daq import EVENT_FORMS, JANUS
from tests.formats.test_text import FORMS
from tests.reading.test_choosing import TABLE

EXAMPLE_COUNT = int(os.environ.get("FUZZ_EXAMPLES", "0"))
fuzz = settings(
    max_examples=EXAMPLE_COUNT or 50,
    derandomize=not EXAMPLE_COUNT,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

WORDS = [
    *',;|\t "\'#\r\n\0\xa0−.-+eExX[]()/', "\r\n", "ch1", "t1", "event", "samples", "[ps]", "ns",
    "nan", "inf", "1e999", "0x" + "F" * 16, "9" * 19, "9" * 400, "-0", "1,5", "١", "²", "true",
    "2025-01-31T00:00:00", "2025-13-45 00:00:00",
]  # fmt: skip
cells = st.lists(st.sampled_from(WORDS) | st.integers().map(str) | st.text(max_size=2), max_size=3)
cells = cells.map("".join)
numbers = (
    st.integers(-3, 9)
    | st.integers()
    | st.floats()
    | st.sampled_from([2**63, 10**400, 1e299, 1e-320])
)
values = st.recursive(
    st.none() | st.booleans() | numbers | st.sampled_from(["x", "-y", "low", "ok", ""]) | cells,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(cells, inner, max_size=2),
    max_leaves=6,
)
TEXTS = [
    *(form if isinstance(form, bytes) else form.encode() for form in FORMS.values()),
    *(form.encode() for form in EVENT_FORMS),
    b"ch1,ch2,t1,t2,s12,samples\n,,ps,ps,ps,-\n1,2,3,4,0,7,7,7\n",
]


@st.composite
def damaged(draw, originals):
    text = draw(st.sampled_from(originals))
    for _ in range(draw(st.integers(1, 4))):
        at, cut = draw(st.integers(0, len(text))), draw(st.sampled_from([0, 0, 1, 3, 20, 999]))
        text = text[:at] + draw(cells.map(str.encode) | st.binary(max_size=2)) + text[at + cut :]
    return text


def changed(data, document):
    """With one value replaced or removed, at any depth."""
    if not isinstance(document, dict | list) or not document or data.draw(st.integers(0, 5)) == 5:
        return data.draw(values)
    copy = document.copy()
    key = data.draw(st.sampled_from(list(copy) if isinstance(copy, dict) else range(len(copy))))
    if data.draw(st.integers(0, 7)) == 7:
        del copy[key]
    else:
        copy[key] = changed(data, copy[key])
    return copy


@fuzz
@given(text=damaged(TEXTS))
def test_text_dialects(text, write):
    with suppress(gpucal.GpucalError):
        assert np.isfinite(gpucal.read_pairs(write(text)).delta).all()
    with suppress(gpucal.GpucalError):
        assert len(gpucal.build_pairs(write(text), window=5, columns=JANUS))


@fuzz
@given(rows=st.lists(st.lists(st.just("1") | cells, min_size=6, max_size=6), max_size=3))
def test_cells(rows, write):
    lines = ["ch1;ch2;t1;t2;s12;run", "1;2;3;4;0;1", *map(";".join, rows)]
    with suppress(gpucal.GpucalError):
        assert np.isfinite(gpucal.read_pairs(write("\n".join(lines)), by="run").delta).all()


POSITIONS = {"kind": "positions", "map": str(EXAMPLES / "telescope-map.csv"), "speed": 300}
DETECTORS = [
    SFGD | {"max_cubes": 2, "min_charge": 0, "speed": [[0, 100], [50, 120]]},
    BARS | {"flight_time": 0.1, "max_bars": 2, "window": 5},
    TOF | {"ends": [0, 1], "margin": 100, "max_panels": 2},
    POSITIONS | {"direction": [0, 0, -1], "depth_tolerance": 1, "max_distance": 900},
    POSITIONS | {"source": [0, 0, 0], "max_partners": 2},
]
HITS = one_event([0, 0, 2, 2, 35, 20, 3, 5], end=[0, 1] * 4, charge=[9] * 8)


@fuzz
@given(data=st.data())
def test_detector_keys(data, monkeypatch):
    monkeypatch.setattr("gpucal._detectors.channel_map.MAX_CHANNELS", 10_000)
    detector = changed(data, data.draw(st.sampled_from(DETECTORS)))
    with suppress(gpucal.GpucalError):
        assert np.isfinite(gpucal.build_pairs(HITS, detector=detector).delta).all()


@fuzz
@given(text=damaged([(EXAMPLES / f"{kind}.toml").read_bytes() for kind in ("bars", "tof")]))
def test_detector_files(text, write, monkeypatch):
    monkeypatch.setattr("gpucal._detectors.channel_map.MAX_CHANNELS", 10_000)
    with suppress(gpucal.GpucalError):
        assert len(gpucal.build_pairs(HITS, detector=write(text, "detector.toml")))


FROZEN = sorted((Path(__file__).parents[1] / "store" / "frozen").iterdir())


def use(path):
    """What opens must also work."""
    with suppress(gpucal.GpucalError):
        calibration = gpucal.load(path)
        hits = {"channel": calibration.channels[:1], "time": [0.0], "charge": [9.0], "run": [1]}
        assert gpucal.apply(hits, calibration).summary["hits"] == 1
        calibration.save(path.with_name("again.json"))


@fuzz
@given(data=st.data())
def test_stored_calibrations(data, write):
    original = data.draw(st.sampled_from([path for path in FROZEN if path.suffix == ".json"]))
    use(write(json.dumps(changed(data, json.loads(original.read_text()))), "a.json"))


@fuzz
@given(text=damaged([path.read_bytes() for path in FROZEN if path.suffix == ".csv"]))
def test_tables_of_constants(text, write):
    use(write(text))


operands = st.sampled_from([*(f"`{name}`" for name in TABLE), "'L'", "'2025-01-02'", "true"])
operands |= numbers.map(str) | cells
comparisons = st.tuples(operands, st.sampled_from(["<", "==", "!=", ">=", ""]), operands)
conditions = st.recursive(
    comparisons.map(" ".join),
    lambda inner: st.tuples(inner, st.sampled_from(["and", "or", "and not", ")"]), inner).map(
        lambda parts: "({}) {} {}".format(*parts)
    ),
    max_leaves=3,
)


@fuzz
@given(where=conditions)
def test_conditions(where):
    with suppress(gpucal.GpucalError):
        pairs = gpucal.read_pairs(TABLE, where=where)
        assert len(pairs) + pairs.dropped.get("cut by --where", 0) == 5
