"""From candidates to designations, against a stand-in for the Minor Planet Center."""

import json
import re
import shutil
import sqlite3
from contextlib import closing

import pandas as pd
import pytest

from tests.catalog_lines import mpcorb_text
from tests.output.mpc.stand_in import MinorPlanetCenter, rows_of
from tests.output.mpc.test_submissions import export, validated
from tests.truth_store import commit, run, truth
from thor_stream.errors import InputError
from thor_stream.simulation.survey import Survey, simulate

WHO = ("--submitter", "T. Ester", "--email", "t@example.org")


def orbits_of(store):
    run("export", "orbits", "--store", store, "--out", store.with_suffix(".csv"))
    return pd.read_csv(store.with_suffix(".csv"), dtype={"designation": str}).set_index("orbit_id")


def reply(store, text, *options):
    store.with_suffix(".txt").write_text(text)
    return run("mpc-reply", store.with_suffix(".txt"), "--store", store, *options)


def outcomes(store):
    counts = json.loads(run("status", "--store", store, "--json"))["mpc"]
    return {name: count for name, count in counts.items() if count}


def dump(store):
    with closing(sqlite3.connect(store)) as connection:
        return list(connection.iterdump())


def status_of(accepted, *faults):
    events = [{"message": message, "phase": 2, "failure_code": 5} for message in faults]
    return json.dumps({"accepted": accepted, "pipeline_entry_time": None, "fault_events": events})


@pytest.fixture(scope="module")
def one_batch(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sent")
    export(commit(folder / "s", *truth()), folder / "b.psv", "--mark-sent")
    return folder, orbits_of(folder / "s")["trk_sub"]


@pytest.fixture
def sent(one_batch, tmp_path):
    """A store whose six orbits went in one batch, and their names by orbit id."""
    shutil.copytree(one_batch[0], tmp_path, dirs_exist_ok=True)
    return tmp_path / "s", one_batch[1]


def test_three_batches_take_every_find_to_its_designation(tmp_path):
    sim = simulate(Survey({"main-belt": 4}, nights=(0, 2, 4, 6, 8, 10), visit_gap_minutes=40, width_deg=50, seed=3))
    rows = sim.detections.assign(body=sim.labels["label"].map(sim.orbits.set_index("label")["orbit_id"]))
    rows = rows.assign(night=(rows["mjd_utc"] - rows["mjd_utc"].min()).round()).dropna(subset="body")
    new, known, stub, listed = 1, 2, 3, 4
    rows = rows[~((rows["body"] == stub) & rows["night"].isin([0, 2]) & rows.duplicated(["body", "night"]))]
    mpc = MinorPlanetCenter(dict(zip(rows["obs_id"].astype(str), rows["body"])), {known: "12345"})
    store = tmp_path / "s.sqlite"

    def observe(*nights):
        rows[rows["night"].isin(nights)].drop(columns=["body", "night"]).to_csv(
            tmp_path / f"{nights[0]}.csv", index=False
        )
        run("sweep", tmp_path / f"{nights[0]}.csv", "--store", store)

    def send():
        said, text = export(store, tmp_path / "b.psv", "--mark-sent"), (tmp_path / "b.psv").read_text()
        validated(tmp_path / "b.psv")
        names = {mpc.body_of[row["obsSubID"]]: row["permID"] or row["provID"] or row["trkSub"] for row in rows_of(text)}
        return said, names, mpc.submit(text)

    observe(0, 2, 4, 6)
    said, first, mail = send()
    assert re.search(rf"as {first[stub]}: 4 observations on 2 nights .*under 3 nights", said)
    reply(store, status_of(True))
    reply(store, mail)
    reply(store, mpc.wamo(first[stub])[0])
    standings = orbits_of(store).set_index("trk_sub")
    assert standings.loc[[first[new], first[known], first[stub]], "standing"].tolist() == ["credited", "known", "itf"]
    assert standings["candidate"][[first[new], first[known]]].tolist() == [True, False]

    line = mpcorb_text(sim.orbits[sim.orbits["orbit_id"] == listed])
    (tmp_path / "MPCORB.DAT").write_text("K20R02A" + line[7:])
    assert f"is 2020 RA2 (sent as {first[listed]})" in run(
        "catalog", "import", tmp_path / "MPCORB.DAT", "--store", store
    )
    observe(8)
    _, second, _ = send()
    assert second.keys() == {new, stub, listed} and second[stub] != first[stub]
    assert (second[new], second[listed]) == (mpc.designations[new], "2020 RA2")
    reply(store, mpc.wamo(second[stub])[1])
    run("export", "identifications", "--store", store, "--out", tmp_path / "links.json", "--mark-sent", *WHO)
    mpc.identify((tmp_path / "links.json").read_text())
    assert "Nothing to submit" in run("export", "identifications", "--store", store, "--out", tmp_path / "l.json", *WHO)
    reply(store, mpc.wamo(first[stub], second[stub])[1])

    observe(10)
    assert send()[1] == {body: mpc.designations[body] for body in (new, stub, listed)}
    assert outcomes(store) == {"sent": 4, "known": 1, "designated": 3, "credited": 3}
    assert sorted(orbits_of(store)["n_obs"]) == [10, 12, 12, 12]
    assert len(mpc.observations) == 12 + 8 + 8 + 12
    for name in ("2020 RA2", "K20R02A", "2020ra2"):
        assert first[listed] in run("show", name, "--store", store)
    assert first[known] in run("show", "(12345)", "--store", store)
    assert "59120" in run("ephemeris", "--store", store, "--orbit", "K20R02A", "--observatory", 500, "--mjd-utc", 59120)


def test_the_designation_mail_gives_credit_follows_chains_and_lists_the_rest(sent):
    store, name = sent
    mail = f"{name[1]}   (03244\n{name[2]}    J99A18T\n{name[3]}   (other1\nother1   (J99A08H\nBy0001   K20S01A\n"
    said = reply(store, "Dear T. Ester,\n" + mail)
    for words in ("known as 3244", "designated 1999 AT18 and credited", "known as 1999 AH8", "nothing (2)", "By0001"):
        assert words in said
    assert orbits_of(store)["designation"].dropna().tolist() == ["3244", "1999 AT18", "1999 AH8"]
    before = dump(store)
    assert "Nothing changed" in reply(store, mail)
    assert dump(store) == before
    run("undo", "--store", store)
    assert outcomes(store) == {"sent": 6} and orbits_of(store)["candidate"].all()


def test_an_accepted_orbit_that_proves_known_is_no_candidate(sent):
    store, name = sent
    run("accept", 1, "--store", store)
    reply(store, f"{name[1]} (J81U78A")
    assert not orbits_of(store)["candidate"][1]


def test_an_older_reply_takes_nothing_away(sent):
    store, name = sent
    said = f"The trkSub '{name[1]} I41' (Lst9aABm0000Bndd010000001) "
    itf = said + "has been placed in the Isolated Tracklet File (ITF)."
    for text in (itf, f"{name[1]} K20S01A", said + "has been identified as (900001) and published in MPS 1."):
        reply(store, text)
    for text in (itf, f"{name[1]} K20S01A", itf + "\n" + said + "has not been processed."):
        assert "Nothing changed" in reply(store, text)
    assert "designated 900001 and credited" in run("show", "2020 SA1", "--store", store)
    assert "refused: it was suspected to be artificial" in reply(
        store, f"The trkSub '{name[2]} I41' (x) was suspected to be artificial."
    )


def test_two_orbits_that_the_mpc_calls_one_are_merged(tmp_path):
    orbits, linkages = truth()
    halves = linkages[:8].assign(orbit_id=[1, 1, 2, 2, 1, 1, 2, 2])
    store = commit(tmp_path / "s", pd.concat([orbits[:1], orbits[:1].assign(orbit_id=2)], ignore_index=True), halves)
    run("accept", 1, 2, "--store", store)
    export(store, tmp_path / "b.psv", "--mark-sent")
    name = orbits_of(store)["trk_sub"]
    reply(store, f"{name[2]} ({name[1]}\n{name[1]} K20S01A")
    assert orbits_of(store)[["n_obs", "designation"]].to_numpy().tolist() == [[8, "2020 SA1"]]
    assert outcomes(store) == {"sent": 1, "designated": 1, "credited": 1}
    run("undo", "--store", store)
    assert outcomes(store) == {"sent": 2}


def test_two_that_no_orbit_fits_stay_two_and_it_is_said(sent):
    store, name = sent
    assert "they stay two" in reply(store, f"{name[2]} ({name[1]}")
    assert len(orbits_of(store)) == 6


def test_an_object_on_the_confirmation_page_goes_under_that_name(tmp_path):
    orbits, linkages = truth()
    orbits, linkages = orbits[:1].assign(q_au=1.1), linkages[:8]
    mpc = MinorPlanetCenter(dict.fromkeys(linkages["obs_id"].astype(str), 1), {})
    store = commit(tmp_path / "s", orbits, linkages[:6], night=59104)
    mpc.submit(*written_with_acknowledgement(store, tmp_path / "a.psv"))
    [name] = {each.name for each in mpc.observations}
    assert f"on the NEOCP as {name}" in reply(store, mpc.wamo(name)[0])
    commit(store, orbits, linkages)
    mpc.submit(*written_with_acknowledgement(store, tmp_path / "b.psv"))
    assert [each.name for each in mpc.observations] == [name] * 8


def written_with_acknowledgement(store, out):
    said = export(store, out, "--mark-sent")
    return out.read_text(), re.search('acknowledgement: "(.*)"', said)[1]


def test_a_refused_batch_is_offered_again_and_its_refusal_is_not_read_twice(sent, tmp_path):
    store, _ = sent
    first, refusal = (tmp_path / "b.psv").read_bytes(), status_of(False, "invalid band")
    assert "refused: invalid band" in reply(store, refusal)
    assert outcomes(store) == {"sent": 6, "refused": 6}
    export(store, tmp_path / "c.psv", "--mark-sent")
    assert (tmp_path / "c.psv").read_bytes() == first
    assert "read before, for batch 1" in reply(store, refusal)
    assert outcomes(store) == {"sent": 6}
    assert [row["state"] for row in json.loads(run("batches", "--store", store, "--json"))] == ["refused", "sent"]
    reply(store, status_of(False, "exact duplicate of submission 2025-11-12T21:09:16.359_0000Ba8U"))
    assert "Nothing to submit" in export(store, tmp_path / "d.psv")


def test_a_status_is_never_guessed_to_be_of_one_of_two_batches(tmp_path):
    store = commit(tmp_path / "s", *truth())
    for orbit_id in (1, 2):
        export(store, tmp_path / f"{orbit_id}.psv", "--mark-sent", "--orbit", orbit_id)
    with pytest.raises(InputError, match="batches 1, 2 all await one"):
        reply(store, status_of(False, "bad"))
    reply(store, status_of(False, "bad"), "--batch", tmp_path / "2.psv")
    assert orbits_of(store)["standing"].tolist()[:3] == ["sent", "refused", "unsent"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("The receipt of a message is hereby acknowledged.", "says only that the batch arrived"),
        ('{"found": [{"a": ', "cut off"),
        ('{"found": [3]}', "neither WAMO's"),
        ('[{"mpc_orb": []}, 200]', "catalog import"),
        ("[[" * 1_000_000, "nested too deeply"),
        ("a1\n" * 1_000_001, "over 500,000 lines"),
    ],
    ids=range(6),
)
def test_what_is_no_reply_is_refused(sent, text, message):
    with pytest.raises(InputError, match=message):
        reply(sent[0], text)


def test_a_mark_can_be_undone_and_no_batch_is_lost(sent, tmp_path):
    store, name = sent
    first = (tmp_path / "b.psv").read_bytes()
    assert "48 observations can go again" in run("mark-sent", "--undo", tmp_path / "b.psv", "--store", store)
    for orbit_id in (1, 2, 3):
        export(store, tmp_path / "c.psv", "--mark-sent", "--orbit", orbit_id)
    kept = [rows_of(path.read_text())[0]["trkSub"] for path in sorted(tmp_path.glob("c.psv*"))]
    assert kept == name[[3, 1, 2]].tolist()
    run("batches", 1, "--store", store, "--out", tmp_path / "again.psv")
    assert (tmp_path / "again.psv").read_bytes() == first
    reply(store, f"{name[1]} K20S01A")
    with pytest.raises(InputError, match="would make duplicates"):
        run("mark-sent", "--undo", 2, "--store", store)


def test_a_reply_marks_the_one_batch_that_it_can_be_of(tmp_path):
    store = commit(tmp_path / "s", *truth())
    export(store, tmp_path / "b.psv")
    reply(store, f"{orbits_of(store)['trk_sub'][1]} K20S01A")
    assert outcomes(store) == {"sent": 6, "designated": 1, "credited": 1}


@pytest.mark.parametrize("name", ["b.psv", "b.obs80"])
def test_a_rebuilt_store_adopts_the_names_of_an_old_batch(tmp_path, name):
    orbits, linkages = truth()
    old = commit(tmp_path / "old", orbits[:4], linkages[:32])
    export(old, tmp_path / name)
    turned = {"orbit_id": lambda table: 7 - table["orbit_id"]}
    new = commit(tmp_path / "new", orbits.assign(**turned), linkages.assign(**turned, obs_id=range(48)))
    names = orbits_of(old)["trk_sub"]
    assert set(names).isdisjoint(orbits_of(new)["trk_sub"])
    with closing(sqlite3.connect(new)) as connection, connection:  # as two stores of release 2 named theirs
        connection.execute("UPDATE orbit_numbers SET number = ? WHERE orbit_id = 1", [int(names[1][1:], 36)])
    assert "adopted for 4 orbits" in run("mark-sent", tmp_path / name, "--store", new)
    adopted = orbits_of(new)["trk_sub"]
    assert adopted[[6, 5, 4, 3]].tolist() == names.tolist() and adopted.is_unique
    export(new, tmp_path / "next.xml")
    assert set(validated(tmp_path / "next.xml")["trkSub"]) == set(adopted[[1, 2]])


def test_a_name_that_was_sent_for_another_orbit_is_refused(tmp_path):
    store = commit(tmp_path / "s", *truth())
    export(store, tmp_path / "a.psv", "--orbit", 1, "--mark-sent")
    export(store, tmp_path / "b.psv", "--orbit", 2)
    name = orbits_of(store)["trk_sub"]
    (tmp_path / "b.psv").write_text((tmp_path / "b.psv").read_text().replace(name[2], name[1]))
    with pytest.raises(InputError, match="but orbit 1 was sent under that name"):
        run("mark-sent", tmp_path / "b.psv", "--store", store)
    assert outcomes(store) == {"sent": 1}


def test_what_a_marked_file_holds_is_not_sent_when_it_arrives_later(tmp_path):
    orbits, linkages = truth()
    export(commit(tmp_path / "old", orbits, linkages), tmp_path / "b.psv")
    new = commit(tmp_path / "new", orbits[:1], linkages[:8])
    run("mark-sent", tmp_path / "b.psv", "--store", new)
    commit(new, orbits, linkages.assign(dec_deg=linkages["dec_deg"] + 1 / 3600))
    said = export(new, tmp_path / "c.psv")
    assert "Nothing to submit" in said and "40 observations within 2 arcsec and 2 s" in said
