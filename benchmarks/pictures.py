"""Take the manual's pictures of reports again: ``python benchmarks/pictures.py``."""

import base64
import contextlib
import io
import sys
import tempfile
from pathlib import Path

from PIL import Image
from typer.testing import CliRunner

from gpucal._cli.main import build_app

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.manual import DOCS, run_examples
from tests.report import browser as chromium

# The page, and the picture's first and last section; −1 is the heading.
PICTURES = {
    "report": ("gpucal-demo.html", -1, 1),
    "tutorial-first": ("first.html", 0, 1),
    "tutorial-fault": ("fault.html", -1, 1),
    "tutorial-week": ("history.html", 0, 0),
}
FRAME = """
    const [first, last] = arguments, sections = document.querySelectorAll("section");
    const top = (sections[first] ?? document.body).getBoundingClientRect();
    const height = sections[last].getBoundingClientRect().bottom - top.top + 16;
    return { x: top.left - 8, y: top.top - 8, width: top.width + 16, height, scale: 1 };
"""


def main():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for _, printed in run_examples("tutorial.md"):
            print(printed)
        CliRunner().invoke(build_app(), ["demo"], catch_exceptions=False)
        with chromium.start() as browser:
            for name, (page, *sections) in PICTURES.items():
                chromium.show(browser, Path(page))
                frame = {
                    "clip": browser.execute_script(FRAME, *sections),
                    "captureBeyondViewport": True,
                }
                data = browser.execute_cdp_cmd("Page.captureScreenshot", frame)["data"]
                image = Image.open(io.BytesIO(base64.b64decode(data))).convert("RGB")
                small = image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
                small.save(DOCS / "figures" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()
