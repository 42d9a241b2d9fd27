"""The reports, as a browser shows them."""

import json
import re

import numpy as np
import plotly.graph_objects as go
import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By

import gpucal
from tests.conftest import require
from tests.faults import delayed, jittering, without
from tests.report import browser as chromium
from tests.samples import random_graph
from tests.solver.test_terms import with_walk

# Beyond what a JavaScript number holds.
FIRST_ID = 2**60 + 1
NAMES = np.array(["<b>x</b>", "</script><script>alert(1)</script>", "<!--", "=1+1 &amp; %{x} $y$"])


@pytest.fixture(scope="module")
def browser():
    require(chromium.PROGRAM and chromium.DRIVER, "needs chromium and chromium-driver")
    with chromium.start() as driver:
        yield driver


@pytest.fixture(scope="module")
def faulty():
    """Constants, later pairs with faults, and a map with positions. Channel 50 is 3 ns late."""
    monday, tuesday = (gpucal.simulate("sfgd", size=(8, 8, 8), pairs=40_000, run=r) for r in (0, 1))
    pairs = delayed(delayed(tuesday.table, range(12, 24), -1.0), [50], 3.0)
    pairs = jittering(without(pairs, [100, 101]), 150, 2.0)
    rows = np.arange(192)
    table = monday.map | {"channel": FIRST_ID + rows, "x": rows % 16, "y": rows // 16}

    def renamed(pairs):
        return pairs | {name: FIRST_ID + pairs[name].astype(np.int64) for name in ("ch1", "ch2")}

    return gpucal.calibrate(renamed(monday.table), errors=True), renamed(pairs), table


def opened(browser, result, folder, **keywords):
    result.report(folder / "page.html", **keywords)
    chromium.show(browser, folder / "page.html")
    assert browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert len(browser.find_elements(By.CSS_SELECTOR, ".figure:not(.js-plotly-plot)")) == 0
    return [heading.text for heading in browser.find_elements(By.TAG_NAME, "h2")]


def point_at(browser, number, x, y):
    """Move the mouse to a place in a figure's own coordinates, and read the tip."""
    figure = browser.find_elements(By.CLASS_NAME, "figure")[number]
    script = """
        const [figure, x, y] = arguments;
        const { xaxis: h, yaxis: v, width, height } = figure._fullLayout;
        figure.scrollIntoView({ block: "center" });
        return [h._offset + h.d2p(x) - width / 2, v._offset + v.d2p(y) - height / 2];
    """
    offsets = map(round, browser.execute_script(script, figure, x, y))
    ActionChains(browser).move_to_element_with_offset(figure, *offsets).perform()
    tip = chromium.wait(browser, "const t = document.getElementById('tip'); return !t.hidden && t")
    return dict(line.split(": ", 1) for line in tip.text.splitlines())


def column(browser, number):
    cells = f"document.querySelectorAll('#channels td:nth-child({number})')"
    return browser.execute_script(f"return [...{cells}].map((cell) => cell.textContent)")


def test_a_fault_can_be_pointed_at_sorted_and_searched(browser, faulty, tmp_path):
    old, pairs, table = faulty
    result = gpucal.validate(pairs, old, map=table, levels="crate,slot")
    headings = opened(browser, result, tmp_path)
    assert {"Across the detector", "By crate and slot", "Residuals of the worst"} < {*headings}
    assert "slot 0/1 (12 channels) moved by" in browser.find_element(By.CLASS_NAME, "bad").text

    tip = point_at(browser, 2, 50, float(result.shifts[50]))
    assert (tip["channel"], tip["slot"], tip["status"]) == (str(FIRST_ID + 50), "1/0", "ok")
    assert float(tip["offset (ns)"]) == pytest.approx(old.offsets[50], abs=1e-4)
    assert float(tip["error"]) == pytest.approx(old.errors[50], abs=1e-4)
    assert point_at(browser, 3, 7, 2)["channel"] == str(FIRST_ID + 2 * 16 + 7)

    flagged = [*range(12, 24), 50, 100, 101, 150]
    assert sorted(column(browser, 1)) == [str(FIRST_ID + row) for row in flagged]
    button = browser.find_element(By.XPATH, "//*[@id='channels']//button[.='shift (ns)']")
    for sign in 1, -1:
        button.click()
        *shifts, silent, _ = column(browser, 5)
        assert [*map(float, shifts), silent] == [*sorted(map(float, shifts))[::sign], ""]
    assert column(browser, 1)[0] == str(FIRST_ID + 50)
    browser.find_element(By.CSS_SELECTOR, "#channels input").send_keys(str(FIRST_ID + 77))
    assert column(browser, 1) == [str(FIRST_ID + 77)]


def test_names_stay_text(browser, tmp_path):
    table = with_walk(random_graph(4, 2000)).table
    table |= {name: NAMES[table[name]] for name in ("ch1", "ch2")}
    result = gpucal.calibrate(jittering(table, NAMES[1], 3.0), walk="shared")
    units = {"channel": NAMES, "<i>unit": NAMES}
    assert "Time walk" in opened(browser, result, tmp_path, map=units, levels=["<i>unit"])
    assert len(browser.find_elements(By.TAG_NAME, "script")) == 3
    assert browser.find_elements(By.TAG_NAME, "i") == []
    for axis in ".xtick", ".ytick":
        ticks = {tick.text for tick in browser.find_elements(By.CSS_SELECTOR, axis)}
        assert {name[:24] for name in NAMES} < ticks
    tip = point_at(browser, 0, 1, float(result.offsets[1]))
    assert tip["channel"] == tip["<i>unit"] == result.channels[1]


@pytest.fixture(scope="module")
def others(faulty):
    old, pairs, _ = faulty
    series = gpucal.simulate("sfgd", size=(8, 8, 8), pairs=300, runs=9, jumps=3, drift=1.0)
    tof = gpucal.simulate("tof", size=(2,), hits=True, tracker=True, events=3000)
    fitted = gpucal.calibrate(tof.table, detector=tof.detector)
    return {
        "Shifts": gpucal.compare(old, gpucal.calibrate(pairs, start=old), threshold=0.05),
        "Gains": gpucal.gain(pairs, errors=True),
        "Constants by run": series,
        "Across the detector": fitted,
        "Spectrum of the largest group": gpucal.inspect(pairs),
        "Corrections": gpucal.apply(tof.table, fitted),
    }


def test_every_kind_of_report_opens(browser, others, tmp_path):
    for heading, result in others.items():
        assert heading in opened(browser, result, tmp_path)


def test_plotly_knows_every_setting(others, faulty):
    """In the browser, it would ignore a misspelt one."""
    old, pairs, table = faulty
    for result in *others.values(), gpucal.validate(pairs, old, map=table, levels="crate,slot"):
        data = json.loads(re.search('id="data">(.*?)</script>', result.report().html())[1])
        assert data["figures"]
        for figure in data["figures"]:
            go.Figure(figure["traces"], figure["layout"])


def test_the_banner_follows_the_findings(faulty):
    old, pairs, _ = faulty
    tones = [
        re.search('class="(good|doubtful|bad)"', result._repr_html_())[1]
        for result in (
            old,
            gpucal.compare(old, old),
            gpucal.calibrate(pairs),
            gpucal.validate(pairs, old),
        )
    ]
    assert tones == ["good", "good", "doubtful", "bad"]


def test_each_view_of_a_superfgd_has_its_own_fibres():
    made = gpucal.simulate("sfgd", size=(5, 3, 4), pairs=30)
    (views,) = (one.figures for one in made.report().sections if one.title == "Across the detector")
    shapes = {view.title: view.data()["traces"][0]["z"]["shape"] for view in views}
    assert shapes == {"fibres along z": "3, 5", "fibres along x": "3, 4", "fibres along y": "4, 5"}


def test_a_large_detector_fits_in_a_small_page():
    made = gpucal.simulate("sfgd", size=(192, 56, 182), pairs=300_000, board_spread=1.0)
    result = gpucal.validate(made.pairs, made.truth, map=made.map, levels="crate,slot")
    assert len(result.report(detector=made.detector).html().encode()) < 15e6
