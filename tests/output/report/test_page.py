import base64
import io
import json
import re
import shutil
import subprocess

import pytest
from lxml import html
from PIL import Image

from tests.truth_store import commit, run, truth
from thor_stream.astro.site_errors import ClockOffset, SiteErrors
from thor_stream.store import site_errors, stamps
from thor_stream.store.database import open_store
from thor_stream.store.stream import counts

MARKUP = "</script><img src=x onerror=\"document.title='ran'\">"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    orbits, linkages = truth()
    linkages.loc[linkages["orbit_id"] == 1, "known_name"] = MARKUP
    linkages.loc[0, "band"] = MARKUP
    orbits.loc[1, "significance"] = 2.0
    orbits.loc[5, "orbit_id"], linkages.loc[40:, "orbit_id"] = 600, 600  # in another file of details
    store = commit(folder / "s.sqlite", orbits, linkages)
    with open_store(store, write=True) as opened, opened.transaction():
        stamps.add(opened, 59106, [(int(linkages["obs_id"][row]), bytes([row]) * 41**2) for row in (41, 47)])
        counts.add_to_stream(opened, MARKUP, "I41", "accepted", "", 48)
        site_errors.write_learned_errors(opened, [SiteErrors("I41", False, 3.0, 0.0, 0.5, 0.1, 48)])
        site_errors.write_clock_offsets(opened, [ClockOffset("I41", 59106, 60.0, 1.0, 40)])
    run("accept", 1, "--store", store, "--note", MARKUP)
    run("report", "--store", store, "--out", folder / "out")
    return folder / "out" / "index.html"


def in_browser(page, fragment="", script=""):
    """The document as headless Chromium leaves it, after the page and then `script` have run."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not browser:
        pytest.skip("needs Chromium")
    copy = page.with_name("copy.html")
    watch = "<script>onerror = (message) => { document.title = message; };</script>"
    copy.write_text(page.read_text().replace("<main>", watch + "<main>") + f"<script>{script}</script>")
    offline = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
    options = ["--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={page.parent / 'profile'}", *offline]
    command = [browser, *options, "--dump-dom", copy.as_uri() + fragment]
    document = html.fromstring(subprocess.run(command, capture_output=True, check=True, timeout=300).stdout.decode())
    assert document.findtext(".//title") == "thor-stream: 2020-09-14"
    return document


def listed(document):
    return [int(cell.text_content()) for cell in document.xpath("//table[@id='orbits']/tbody/tr/td[1]")]


def test_page_needs_no_network_and_counts_the_night(report):
    document = html.fromstring(report.read_text())
    assert all(address.startswith("data:") for address in document.xpath("//@src | //@href"))
    assert not re.search(r"@import|url\(|fetch\(", report.read_text())
    assert len(document.xpath("//img")) == 3
    assert document.xpath("//*[@id='funnel']/table//td[1]/text()") == ["48", "48", "12", "6", "6", "5"]
    assert "100.00%" in document.get_element_by_id("audit").text_content()


def test_page_and_show_give_each_sites_errors_and_clock(report):
    document = html.fromstring(report.read_text())
    assert [cell.text_content() for cell in document.xpath("//*[@id='streams']//tr[td]/*")][:3] == [MARKUP, "I41", "48"]
    assert document.xpath("//*[@id='sites']//td/text()")[:2] == ["12", "6"]
    warnings = " ".join(document.xpath("//main/p[@class='warning']/text()"))
    for text in (warnings, run("show", 3, "--store", report.parents[1] / "s.sqlite")):
        assert "3 times the stated error" in text and "60.0 +/- 1.0 s late" in text
    assert "not checked against a catalogue" in document.get_element_by_id("catalog").text


def test_a_limit_cuts_the_list_and_not_the_totals(report, tmp_path):
    run("report", "--store", report.parents[1] / "s.sqlite", "--out", tmp_path, "--limit", 3, "--orbit", 2)
    document = html.fromstring((tmp_path / "index.html").read_text())
    columns = json.loads(document.get_element_by_id("data").text)["columns"]
    assert [orbit_id for orbit_id, tags in zip(columns["orbit_id"], columns["tags"]) if "candidate" not in tags] == [2]
    assert "the 3 most urgent of 6 orbits" in document.text_content()
    assert "5 candidates in all" in document.get_element_by_id("headlines").text_content()


def test_browser_lists_candidates_and_draws_the_one_asked_for(report):
    document = in_browser(report, "#orbit-600")
    assert sorted(listed(document)) == [1, 3, 4, 5, 600]
    detail = document.get_element_by_id("detail")
    assert [len(plot.findall("circle")) for plot in detail.iter("svg")] == [8 + 5, 2 * 8, 8]
    for text in ("Orbit 600", "± 0.012", "2020-09-15", str(truth()[1]["obs_id"][47])):
        assert text in detail.text_content()
    files = [base64.b64decode(address.split(",")[1]) for address in detail.xpath(".//div[@class='stamps']//@src")]
    assert [Image.open(io.BytesIO(file)).getpixel((0, 0)) for file in files] == [41, 47]
    assert [caption.text[:5] for caption in detail.iter("figcaption")] == ["09-08", "09-14"]


def test_browser_filters_sorts_and_shows_markup_as_text(report):
    click = "document.querySelector('[data-field=a_au]').click();"
    document = in_browser(report, "#orbit-1", "byId('filter').value = 'All orbits';" + click * 2)
    by_a = truth()[0].replace({"orbit_id": {6: 600}}).sort_values("a_au", ascending=False)
    assert listed(document) == by_a["orbit_id"].tolist()
    assert MARKUP in document.get_element_by_id("detail").text_content()
    assert len(document.xpath("//img")) == 3
