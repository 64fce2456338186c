"""The page as a browser lays it out."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

import warrantyglm as wg

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(BROWSER is None, reason="Chromium is not on the PATH")
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# The report runs no script, so a page around it does the measuring.
MEASURE = """
onload = () => document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")]
  .map(frame => frame.contentDocument).map(page => ({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    pictures: [...page.images].map(image => [image.naturalWidth, image.width]),
  })));
"""


@pytest.fixture(scope="module")
def page(data, tmp_path_factory):
    return wg.report(data, tmp_path_factory.mktemp("page") / "report.html")


def browse(path, *flags):
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    command = [BROWSER, *FLAGS, *["--no-sandbox"] * as_root, *flags]
    command += [f"--user-data-dir={path.with_suffix('.profile')}", path.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=240).stdout


def test_it_fits_a_phone_and_a_laptop_with_legible_pictures(page):
    inner, outer = html.escape(page.read_text(encoding="utf-8")), page.with_name("outer.html")
    frames = "".join(
        f'<iframe width={w} height=800 srcdoc="{inner}"></iframe>' for w in (375, 1280)
    )
    outer.write_text(f"<meta charset=utf-8><script>{MEASURE}</script>{frames}", encoding="utf-8")
    dumped = browse(outer, "--dump-dom")
    for layout in json.loads(re.search(r"<body>(.*)</body>", dumped, re.DOTALL)[1]):
        assert layout["overflow"] == 0
        assert len(layout["pictures"]) >= 12
        assert all(0.75 < shown / drawn < 1.25 for drawn, shown in layout["pictures"])


def test_it_prints_on_a_few_pages(page):
    browse(page, f"--print-to-pdf={page.with_suffix('.pdf')}")
    pages = len(re.findall(rb"/Type\s*/Page\b", page.with_suffix(".pdf").read_bytes()))
    assert 5 <= pages <= 14
