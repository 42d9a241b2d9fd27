"""The manual's examples run, and print what it says."""

import re

import numpy as np
import pytest

import gpucal
from tests.manual import DOCS, run_examples

DECIMAL = r"\d+\.\d+"


def assert_printed(page):
    """Each line that the page shows was printed, with its decimals within 0.02."""
    for block, printed in run_examples(page):
        lines = {re.sub(DECIMAL, "#", line): line for line in printed.splitlines()}
        for line in block.splitlines():
            found = lines.get(re.sub(DECIMAL, "#", line))
            assert found, f"{line}\nis not in\n{printed}"
            shown, true = ([*map(float, re.findall(DECIMAL, text))] for text in (line, found))
            assert shown == pytest.approx(true, abs=0.02), found


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_tutorial_finds_the_planted_fault():
    assert_printed("tutorial.md")
    truth, found = gpucal.load("week-truth.csv"), gpucal.load("history.json")
    assert [change["at"] for change in found.summary["changes"]] == [truth.intervals[1].first]
    jumped = truth.channels[np.isnan(truth.offsets)].tolist()
    (culprit,) = gpucal.compare("first.json", "night3.json").summary["culprits"]
    assert culprit["channels"] == jumped


@pytest.mark.parametrize("page", ["checking.md", "events.md", "python.md", "simulation.md"])
def test_examples_run(page):
    assert_printed(page)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
