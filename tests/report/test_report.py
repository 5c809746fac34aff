"""The report, as a browser shows it."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

import jaxepi as je
from jaxepi.report.equations import equations
from jaxepi.report.findings import figure

ROOT = Path(__file__).parents[2]
TITLE = "</title><script>document.title='ran'</script> <b>flu</b> & $x^$"
COLUMN = "<img src=x onerror=alert(1)> $\\frac$"
pytestmark = pytest.mark.xdist_group("school")

# A frame has the width of a phone even where a window cannot be so narrow.
FRAME = """<iframe src="report.html" style="border:0;width:%dpx;height:800px" onload="
  const page = this.contentDocument, all = name => [...page.querySelectorAll(name)];
  document.querySelector('pre').textContent = JSON.stringify({
    title: page.title, heading: page.querySelector('h1').textContent, text: page.body.innerText,
    sections: all('h2').map(each => each.textContent), scripts: all('script').length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    hidden: all('.scroll').map(each => each.scrollWidth - each.clientWidth),
    images: all('img').map(i => [i.src.slice(0, 14), i.naturalWidth, i.width]),
    outside: all('[href], [src]:not([src^=data])').length })"></iframe><pre></pre>"""


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    table = (ROOT / "data" / "boarding-school-1978.csv").read_text()
    (folder / "flu.csv").write_text(table.replace("in_bed", COLUMN))
    text = (ROOT / "fitting" / "boarding-school.toml").read_text()
    text = text.replace("../data/boarding-school-1978.csv", "flu.csv").split("\n", 1)[1]
    text = f"title = {json.dumps(TITLE)}\n" + text.replace('"in_bed"', json.dumps(COLUMN))
    (folder / "flu.toml").write_text(text)
    fit = je.load_fit(je.load_study(folder / "flu.toml").fit().save(folder / "fit.nc"))
    return je.write_report(fit, folder / "report.html", changes={"mu": 1e-4})


def in_chromium(page, width, profile):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("chromium is not on PATH")
    (frame := page.with_name("frame.html")).write_text(FRAME % width)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --allow-file-access-from-files"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    words = [browser, *flags.split(), f"--user-data-dir={profile}", frame.as_uri()]
    env = os.environ | {"LD_PRELOAD": ""}  # The browser has an allocator of its own.
    dom = subprocess.check_output(words, stderr=subprocess.PIPE, text=True, timeout=120, env=env)
    return json.loads(html.unescape(re.search(r"<pre>(.*)</pre>", dom)[1]))


@pytest.mark.parametrize("width", [1280, 360])
def test_the_page_stands_alone_fits_the_screen_and_keeps_markup_as_text(page, width, tmp_path):
    seen = in_chromium(page, width, tmp_path)
    assert seen["title"] == seen["heading"] == TITLE and COLUMN in seen["text"]
    assert seen["scripts"] == seen["outside"] == seen["overflow"] == 0
    assert seen["hidden"] == [0] and "inverse-gamma" in seen["text"]
    assert len(seen["images"]) >= 12
    for source, natural, shown in seen["images"]:
        assert source == "data:image/png" and natural > 300 and 200 < shown <= width
    assert seen["sections"][0] == "Findings" and seen["sections"][-1] == "How to reproduce this"
    assert re.search(r"R0 = 3\.2\d \(95% interval", seen["text"])
    assert "extrapolation" in seen["text"] and "jaxepi fit flu.toml" in seen["text"]


def test_the_equations_are_those_of_the_model(page):
    lines = equations(je.load_fit(page.with_name("fit.nc")))
    assert lines[:3] == ["new = beta · S · I", "S′ = −new", "I′ = new − gamma·I"]
    assert lines[3].endswith("~ negative-binomial(population · I, dispersion)")


def test_figures_are_written_to_be_read():
    assert [figure(value) for value in (7916.6, 0.018974, float("inf"))] == ["7,920", "0.019", "∞"]
