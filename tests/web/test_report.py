import base64
import io
import json
import re
import shlex
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from lxml import html
from PIL import Image

from tests.truth_store import run, truth
from tests.web.looking import assert_readable, listed, titles
from tests.web.stores import CANDIDATES, MARKUP, fail_a_run_and_lose_messages, threaten
from thor_stream.errors import InputError
from thor_stream.web import report as writer

expect = pytest.importorskip("playwright.sync_api").expect


def written(store, *options):
    run("report", "--store", store, "--out", store.parent / "out", *options)
    return store.parent / "out" / "index.html"


@pytest.fixture(scope="module")
def report(original):
    return written(original)


def test_it_needs_no_network_and_counts_the_night(report):
    document = html.fromstring(report.read_text())
    assert all(address.startswith(("data:", "#")) for address in document.xpath("//@src | //@href"))
    assert not re.search(r"@import|url\(|fetch\(", report.read_text())
    assert document.xpath("//*[@id='funnel']/table//td[1]/text()") == ["48", "48", "12", "6", "6", "5"]
    assert "100.00%" in document.get_element_by_id("audit").text_content()
    assert "The last run succeeded" in document.get_element_by_id("health").text_content()
    assert "ztf-public" not in report.read_text()  # No stream filled this store.


def test_it_and_show_give_each_sites_errors_and_clock(report, original):
    document = html.fromstring(report.read_text())
    cells = [cell.text_content() for cell in document.xpath("//*[@id='streams']//tr[td]/*")]
    assert cells[:2] == [f"{MARKUP}, I41", "48"]
    assert document.xpath("//*[@id='sites']//td/text()")[0] == "12"
    warnings = " ".join(document.xpath("//main/p[@class='warning']/text()"))
    for text in (warnings, run("show", 3, "--store", original)):
        assert "3 times the stated error" in text and "60.0 +/- 1.0 s late" in text
    assert "not checked against a catalogue" in document.get_element_by_id("doubts").text


def test_a_limit_cuts_the_list_but_no_total_and_no_impactor(store):
    threaten(store, 3, 5, 600)
    document = html.parse(written(store, "--limit", 2, "--orbit", 2)).getroot()
    assert json.loads(document.get_element_by_id("data").text)["columns"]["id"] == ["3", "5", "600", "L1", "2"]
    assert document.xpath("//*[@id='impacts']/h2/text()") == ["3 possible impactors"]
    assert "the 4 most urgent of 6 orbits" in document.text_content()
    assert "6 candidates and urgent leads" in document.get_element_by_id("headlines").text_content()


def test_a_page_of_the_users_own_is_left_alone(original, tmp_path):
    (tmp_path / "index.html").write_text("<title>My observatory</title>")
    with pytest.raises(InputError, match="left alone"):
        run("report", "--store", original, "--out", tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["index.html"]


def test_trouble_and_six_impactors_can_be_read_on_a_phone(store, page):
    threaten(store, 2, *CANDIDATES)
    fail_a_run_and_lose_messages(store)
    page.goto(written(store).as_uri())
    for words in ("The last run failed", f"out of memory {MARKUP}", "ztf_20200915, partition 3", "6 possible impact"):
        expect(page.locator("#health")).to_contain_text(words)
    expect(page.locator("#impacts li")).to_have_count(6)
    expect(page.locator("#trends svg")).to_have_count(3)
    assert_readable(page)
    page.click("#impacts a[href='#orbit-1']")
    expect(page.locator("#review")).to_contain_text(MARKUP)
    assert_readable(page)


def test_an_orbit_has_its_stamps_plots_residuals_and_commands(report, page):
    page.goto(report.as_uri() + "#orbit-600")
    detail, seen = page.locator("#detail"), truth()[1].iloc[47]
    for text in ("± 0.012", "2020-09-15", str(seen["obs_id"]), f"{seen['mag']:.2f}", "2 stamps"):
        expect(detail).to_contain_text(text)
    files = [base64.b64decode(image.get_attribute("src").split(",")[1]) for image in detail.locator("img").all()]
    assert [Image.open(io.BytesIO(file)).getpixel((0, 0)) for file in files] == [41, 47]
    bar, stamp = (detail.locator(name).first for name in (".scale", "img"))
    assert bar.inner_text() == "10\u2033"
    assert bar.bounding_box()["width"] / stamp.bounding_box()["width"] == pytest.approx(10 / 41, abs=0.01)
    assert detail.locator("td[data-label^='O \u2212 C Dec']").all_inner_texts() == ["-0.02"] * 8
    assert detail.locator("svg").count() == 4
    commands = [shlex.split(command)[1:3] for command in detail.locator("code").all_inner_texts()]
    assert commands == [["accept", "600"], ["reject", "600"]]
    assert page.evaluate("ellipse({sigma_major_arcsec: 0.12, sigma_minor_arcsec: 0.034})") == "0.12 \u00d7 0.034"


def test_the_orbit_diagram_is_keplers_ellipse(report, page):
    """At perihelion of a = 2 au and e = 0.5, by the vis-viva equation, in a plane that is tilted by 60 degrees."""
    page.goto(report.as_uri())
    speed = 0.01720209895 * np.sqrt(2 / 1 - 1 / 2)
    x, y = np.transpose(page.evaluate("state => conic(state, 9)", [1, 0, 0, 0, speed / 2, speed * np.sqrt(3) / 2]))
    assert (x.min(), x.max()) == pytest.approx((-3, 1))
    assert (x + 1) ** 2 / 4 + (2 * y) ** 2 / 3 == pytest.approx(1)


def test_opening_scrolls_closing_returns_the_focus_and_the_address_holds_the_list(report, page):
    page.set_viewport_size({"width": 390, "height": 600})
    page.goto(report.as_uri())
    page.select_option("#show", "all")
    page.select_option("#sort", "-a_au")
    by_a = truth()[0].replace({"orbit_id": {6: 600}}).sort_values("a_au", ascending=False)["orbit_id"].tolist()
    orbits = listed(page).filter(has_text="Orbit")
    expect(orbits).to_have_text(titles(*by_a))
    page.click("#row-4")
    expect(page.locator("#detail h2")).to_be_focused()
    expect(page.locator("#detail h2")).to_be_in_viewport()
    page.keyboard.press("Escape")
    expect(page.locator("#row-4")).to_be_focused()
    expect(page.locator("#row-4")).to_be_in_viewport()
    page.select_option("#show", "failed")
    page.reload()
    expect(listed(page)).to_have_text(titles(2))
    expect(page.locator("#show")).to_have_value("failed")
    page.go_back()
    expect(orbits).to_have_text(titles(*by_a))
    expect(page.locator("#show")).to_have_value("all")


def test_over_http_a_rebuilt_report_shows_a_rejection_and_says_which_stamps_it_has(store, page, monkeypatch):
    class Caching(SimpleHTTPRequestHandler):
        def end_headers(self):
            self.send_header("Cache-Control", "max-age=3600" if ".js" in self.path else "no-store")
            super().end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Caching, directory=written(store).parent)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        page.goto(f"http://127.0.0.1:{server.server_port}/#orbit-600?show=rejected")
        expect(page.locator("#detail")).to_contain_text("2 stamps")
        run("reject", 600, "--store", store, "--note", "a ghost")
        monkeypatch.setattr(writer, "MOST_STAMPS", 1)
        written(store)
        page.reload()
        expect(page.locator("#review")).to_have_text("It is rejected. Note: a ghost")
        expect(page.locator("#detail")).to_contain_text("The last 1 of 2 stamps")
        page.keyboard.press("Escape")
        expect(listed(page)).to_have_text(titles(600))
        server.shutdown()
