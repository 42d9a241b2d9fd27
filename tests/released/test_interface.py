"""A program written against any release keeps working: the interface may only grow."""

import json
from pathlib import Path

import pytest

import gpucal
from tests.released.interface import PARTS, signatures

RELEASES = [json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))]


@pytest.mark.parametrize("part", PARTS)
def test_nothing_released_is_gone(part):
    assert RELEASES
    today = PARTS[part]()
    for release in RELEASES:
        for owner, items in release[part].items():
            assert [item for item in items if item not in today[owner]] == [], owner


def test_arguments_keep_their_places_and_new_ones_are_optional():
    today = signatures()
    for release in RELEASES:
        for name, then in release["signatures"].items():
            positional = [p for p in then if p[1] == "POSITIONAL_OR_KEYWORD"]
            assert today[name][: len(positional)] == positional
            assert [p for p in today[name] if p[2] == "required" and p not in then] == []


@pytest.mark.parametrize("public", [gpucal.Calibration, gpucal.Pairs])
def test_public_classes_can_be_subclassed(public):
    class Mine(public):
        """Its own words."""

    assert Mine.__doc__ == "Its own words."
    assert "channel" in public.__doc__ or "hits" in public.__doc__
