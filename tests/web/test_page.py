"""The live page in a real browser, used as a reviewer would."""

import io
import json

import pandas as pd
import pytest

from tests.truth_store import run
from tests.web.looking import assert_readable, listed, titles
from tests.web.stores import CANDIDATES, MARKUP, fail_a_run_and_lose_messages, follow_up, threaten

expect = pytest.importorskip("playwright.sync_api").expect


def shown(store, name):
    return json.loads(run("show", name, "--store", store, "--json"))


def press(page, key, then_open):
    page.keyboard.press(key)
    expect(page.locator("#detail:not([aria-busy]) h2")).to_contain_text(then_open)


def test_trouble_and_new_impactors_appear_without_a_reload(start, store, page):
    page.goto(start())
    health = page.locator("#health")
    expect(health).to_contain_text("The last run succeeded")
    expect(health).to_contain_text("No possible impactor and 1 urgent lead")
    expect(page.locator("#urgent li")).to_contain_text("Lead L1")
    threaten(store, 2, *CANDIDATES)
    fail_a_run_and_lose_messages(store)
    for words in ("6 possible impactors", "The last run failed", MARKUP, "Gap in ztf_20200915"):
        expect(health).to_contain_text(words)
    expect(page.locator("#impacts li")).to_have_count(6)
    expect(page.get_by_role("status").first).to_contain_text("6 possible impactors")
    expect(page.locator("#trends svg")).to_have_count(3)
    assert_readable(page)
    page.context.set_offline(True)
    expect(page.get_by_role("alert")).to_contain_text("The server does not answer")


def test_the_queue_is_worked_from_the_keyboard(start, store, page):
    threaten(store, 5)
    page.goto(start() + "/review")
    expect(listed(page)).to_have_count(5)
    first, second, third, *_ = queue = listed(page).all_inner_texts()
    assert [first, second] == titles(5, "L1") and set(queue[2:]) == set(titles(3, 4, 600))
    assert_readable(page)

    page.keyboard.press("j")
    press(page, "Enter", first)
    page.keyboard.press("n")
    page.keyboard.type("a real one, " + MARKUP)
    page.keyboard.press("Escape")
    press(page, "a", second)
    assert [shown(store, 5)[name] for name in ("review", "note")] == ["accepted", "a real one, " + MARKUP]
    expect(page.locator("#detail figcaption")).to_contain_text(
        ["Track", "Residuals", "Light", "possible orbits", "Cloud"]
    )
    assert_readable(page)

    press(page, "r", third)
    press(page, "r", queue[3])
    assert shown(store, third.split()[1])["state"] == "withdrawn"
    press(page, "u", third)
    assert shown(store, third.split()[1])["state"] == "active"
    expect(page.locator("#history")).to_contain_text("Undone at")
    assert_readable(page)

    page.keyboard.press("Escape")
    expect(listed(page).first).to_be_focused()
    page.select_option("#show", "rejected")
    page.reload()
    expect(listed(page)).to_have_text(titles("L1"))
    page.go_back()
    expect(listed(page)).to_have_text(queue[2:])
    expect(page.locator("#show")).to_have_value("queue")
    page.fill("#search", shown(store, 5)["trk_sub"])
    expect(listed(page)).to_have_text(titles(5))


def test_tonights_list_its_file_a_cloud_and_an_upload(start, store, page, tmp_path):
    page.goto(start() + "/tonight")
    rows = page.locator("#targets tbody th a")
    expect(rows).to_have_count(5)
    everything = page.locator("#targets td[data-label='V (mag)']").all_inner_texts()
    faintest = sorted(map(float, everything))[2] + 0.05
    page.click("#to-cloud-L1")
    page.reload()
    expect(page.locator("#cloud")).to_contain_text("holds it with a chance of")
    assert_readable(page)

    page.fill("[name=limiting_mag]", f"{faintest:.2f}")
    page.get_by_role("button", name="List").click()
    expect(rows).to_have_count(3)
    with page.expect_download() as download:
        page.click("#save")
    saved = pd.read_csv(download.value.path())
    assert len(saved) == 3 and (saved["v_mag"] <= faintest).all()
    page.go_back()
    expect(rows).to_have_count(5)
    expect(page.locator("[name=limiting_mag]")).to_have_value("")

    follow_up(3).to_csv(tmp_path / "mine.csv", index=False)
    page.set_input_files("#file", tmp_path / "mine.csv")
    page.click("#check")
    expect(page.locator("#added tbody a")).to_have_text(titles(3, 3))
    assert shown(store, 3)["n_obs"] == 8
    page.click("#add")
    expect(page.locator("#told")).to_contain_text("mine.csv: 2 added")
    assert shown(store, 3)["n_obs"] == 10
    assert_readable(page)


def test_a_batch_is_chosen_downloaded_marked_and_answered(start, store, page):
    page.goto(start() + "/mpc?show=all")
    expect(page.locator("#offers tr", has_text="Orbit 2")).to_contain_text("nothing")
    expect(page.locator("#choose-2")).to_be_disabled()
    page.check("#choose-3")
    page.reload()
    expect(page.locator("#choose-3")).to_be_checked()
    page.fill("#submitter", "A. Observer")
    page.click("#make")
    with page.expect_download() as download:
        page.get_by_label("Download batch 1").click()
    lines = [line for line in download.value.path().read_text().splitlines() if line[:1] not in "#!"]
    names = pd.read_csv(io.StringIO("\n".join(lines)), sep=r"\s*\|\s*", engine="python")["trkSub"].str.strip()
    assert names.tolist() == [shown(store, 3)["trk_sub"]] * 8

    page.click("#mark-1")
    expect(page.locator("#choose-3")).to_be_disabled()
    assert shown(store, 3)["n_sent"] == 8
    page.fill("#reply-text", f"{names[0]:<8}(K20S01A\nnotours (K20S01B\n")
    page.get_by_role("button", name="Read the reply").click()
    expect(page.locator("#offers tr", has_text="Orbit 3")).to_contain_text("2020 SA1")
    expect(page.locator("#unmatched")).to_contain_text("notours")
    assert_readable(page)


def test_a_link_survives_signing_in_and_a_read_only_page_offers_no_change(start, page):
    page.goto(start(token="a token for the tests", read_only=True) + "/review#orbit-1")
    page.fill("#token", "a token for the tests")
    page.keyboard.press("Enter")
    expect(page.locator("#review")).to_contain_text(MARKUP)
    expect(page.get_by_role("button", name="Reject")).to_have_count(0)
    page.get_by_role("link", name="API").click()
    expect(page.locator("table")).to_contain_text("/api/leads")
    assert_readable(page)
