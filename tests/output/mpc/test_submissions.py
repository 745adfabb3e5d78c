import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy.time import Time
from lxml import etree

from tests.truth_store import commit, run, truth
from thor_stream.errors import InputError
from thor_stream.ingest.tables.load import read_detections

ADES = Path(find_spec("ades").origin).parent


def validated(path):
    """The observations of a file that the official schema accepts. The official tools convert other formats."""
    if path.suffix != ".xml":
        converter = {".psv": "psvtoxml", ".obs80": "mpc80coltoxml"}[path.suffix]
        subprocess.run([sys.executable, "-m", f"ades.{converter}", path, f"{path}.xml"], check=True)
    tree = etree.parse(path if path.suffix == ".xml" else f"{path}.xml")
    schema = "general.xsd" if path.suffix == ".obs80" else "submit.xsd"
    etree.XMLSchema(etree.parse(ADES / "data/xsd" / schema)).assertValid(tree)
    return pd.DataFrame([{field.tag: field.text for field in optical} for optical in tree.iter("optical")])


def export(store, out, *options, submitter="T. Ester"):
    return run("export", "ades", "--store", store, "--out", out, "--submitter", submitter, *options)


@pytest.fixture
def store(tmp_path):
    return commit(tmp_path / "s.sqlite", *truth())


@pytest.mark.parametrize("name", ["b.psv", "b.xml", "b.obs80"])
def test_files_validate_and_hold_the_observations(store, tmp_path, name):
    export(store, tmp_path / name)
    rows, (_, expected) = validated(tmp_path / name), truth()
    times = Time(rows["obsTime"].str.rstrip("Z").tolist()).mjd
    np.testing.assert_allclose(times, expected["mjd_utc"], rtol=0, atol=0.05 / 86400)
    np.testing.assert_allclose(rows[["ra", "dec"]].astype(float), expected[["ra_deg", "dec_deg"]], rtol=0, atol=1e-5)
    np.testing.assert_allclose(rows["mag"].astype(float), expected["mag"], atol=0.0051)
    assert rows["trkSub"].str.fullmatch("[a-z][a-z0-9]{6}").all()
    assert rows["trkSub"].value_counts().tolist() == [8] * 6
    assert set(rows["stn"] + rows["mode"] + rows["notes"]) == {"I41CCDZ"}
    if name != "b.obs80":
        assert rows["obsSubID"].tolist() == expected["obs_id"].astype(str).tolist()
    np.testing.assert_allclose(read_detections(tmp_path / name).detections["dec_deg"], expected["dec_deg"], atol=1e-5)


@pytest.mark.parametrize("name", ["b.psv", "b.xml", "b.obs80"])
def test_extreme_values_and_markup_still_validate(tmp_path, name):
    orbits, linkages = truth()
    linkages["obs_id"] = ["a|b", "<x>&", "y" * 40, "line\nbreak", *map(str, range(44))]
    linkages.loc[0, ["ra_deg", "dec_deg", "mjd_utc"]] = 359.99999999, -1e-9, 59099.9999999999
    linkages.loc[:7, "observatory"] = "X05"  # where that midnight is dark
    linkages.loc[1, ["sigma_ra_arcsec", "sigma_dec_arcsec", "mag_err"]] = 1e-4, 123.4567, 0.0
    linkages.loc[2, "mag"], linkages.loc[3, "mag"], linkages.loc[4, "band"] = np.nan, 38.0, ""
    export(commit(tmp_path / "s", orbits, linkages), tmp_path / name, submitter="A. O'Néil & <B>")
    rows = validated(tmp_path / name).sort_values("stn", ascending=False, kind="stable", ignore_index=True)
    assert (len(rows), float(rows["ra"][0]), rows["obsTime"][0][:19]) == (48, 0, "2020-09-08T00:00:00")
    assert rows["mag"].isna().tolist()[:6] == [False, False, True, True, True, False]


def test_unvetted_orbits_and_single_positions_are_held_back_and_told(tmp_path):
    orbits, linkages = truth()
    orbits.loc[0, "significance"] = 2.0
    linkages.loc[8, "known_name"] = "433"
    store = commit(tmp_path / "s", orbits, linkages.drop(index=[17]))
    said = export(store, tmp_path / "b.xml")
    assert set(validated(tmp_path / "b.xml")["obsSubID"]) == set(linkages["obs_id"][18:].astype(str))
    for held in ("1 single-position night", "1 orbit of known objects", "1 orbit that failed vetting"):
        assert f"Held back {held}" in said

    run("accept", 1, "--store", store)
    export(store, tmp_path / "b.xml", "--singles-out", tmp_path / "singles.xml")
    main, singles = validated(tmp_path / "b.xml"), validated(tmp_path / "singles.xml")
    assert (len(main), singles["obsSubID"].tolist()) == (38, [str(linkages["obs_id"][16])])
    assert singles["trkSub"][0] == main["trkSub"][8]


@pytest.mark.parametrize("first", ["b.obs80", "--mark-sent"])
def test_the_next_export_holds_only_what_is_new_and_reuses_no_name(tmp_path, first):
    orbits, linkages = truth()
    early = linkages["night"] < linkages["night"].max()
    store = commit(tmp_path / "s", orbits, linkages[early], night=59104)
    export(store, tmp_path / "before.xml")
    if first == "--mark-sent":
        export(store, tmp_path / "b.psv", first)
    else:
        export(store, tmp_path / first)
        assert "marked 36 observations" in run("mark-sent", tmp_path / first, "--store", store)
    assert "identification: 6." in export(store, tmp_path / "all.xml", "--include-sent")
    names = validated(tmp_path / "before.xml")["trkSub"].unique().tolist()
    assert "Nothing to submit" in export(store, tmp_path / "before.xml")
    assert not (tmp_path / "before.xml").exists()

    commit(store, orbits, linkages)
    assert "identification: 0." in export(store, tmp_path / "next.xml")
    rows = validated(tmp_path / "next.xml")
    assert rows["obsSubID"].tolist() == linkages["obs_id"][~early].astype(str).tolist()
    assert rows["trkSub"].nunique() == 6 and set(rows["trkSub"]).isdisjoint(names) and "disc" not in rows
    assert "48 observations" in export(store, tmp_path / "all.xml", "--include-sent")


def test_a_survivor_goes_by_the_name_under_which_its_part_was_sent(store, tmp_path):
    export(store, tmp_path / "a.xml", "--orbit", 2, "--mark-sent")
    orbits, linkages = truth()
    commit(store, orbits[:1], linkages[:16].assign(orbit_id=1), merged={2: 1})
    export(store, tmp_path / "b.xml", "--orbit", 2)
    sent, later = validated(tmp_path / "a.xml"), validated(tmp_path / "b.xml")
    assert f"trkSub {sent['trkSub'][0]}" in run("show", 1, "--store", store)
    assert later["obsSubID"].tolist() == linkages["obs_id"][:8].astype(str).tolist()


def test_stores_begun_on_different_nights_share_no_name(store, tmp_path):
    export(store, tmp_path / "a.xml")
    export(commit(tmp_path / "other", *truth(), night=59107), tmp_path / "b.xml")
    assert set(validated(tmp_path / "a.xml")["trkSub"]).isdisjoint(validated(tmp_path / "b.xml")["trkSub"])


def at_sites(tmp_path, *sites):
    """A store in which the sites take an orbit each, in turn."""
    orbits, linkages = truth()
    codes = np.array(sites)[linkages["orbit_id"] % len(sites)]
    return commit(tmp_path / "s", orbits, linkages.assign(observatory=codes))


def settings(tmp_path, text):
    (tmp_path / "own.toml").write_text(text)
    return tmp_path / "own.toml"


TELESCOPE = 'telescope_design = "reflector"\naperture_m = 2\n'


def test_the_error_for_a_missing_telescope_has_the_lines_to_paste(tmp_path):
    store = at_sites(tmp_path, "568")
    with pytest.raises(InputError, match="telescope_design and aperture_m") as raised:
        export(store, tmp_path / "b.xml")
    export(store, tmp_path / "b.xml", "--config", settings(tmp_path, str(raised.value).partition("\n\n")[2]))
    assert set(validated(tmp_path / "b.xml")["stn"]) == {"568"}
    stream = settings(tmp_path, f'observatory = "568"\n[ades]\n{TELESCOPE}bands.r = "Sr"\n')
    export(store, tmp_path / "b.xml", "--consumer", stream)
    assert set(validated(tmp_path / "b.xml")["band"]) == {"g", "Sr"}


@pytest.mark.parametrize("name", ["b.psv", "b.xml", "b.obs80"])
def test_several_sites_go_in_one_file_each_under_its_own_header(tmp_path, name):
    store, out = at_sites(tmp_path, "I41", "X05", "568"), tmp_path / name
    config = settings(tmp_path, f'[ades]\n{TELESCOPE}email = "t@example.org"\n')
    export(store, out, "--config", config, submitter="T.E.Ester")
    rows = validated(out)
    assert rows["stn"].value_counts().to_dict() == {"568": 16, "I41": 16, "X05": 16}
    assert rows["disc"].eq("*").groupby(rows["trkSub"]).sum().tolist() == [1] * 6
    if name == "b.obs80":
        assert re.findall("^(?:COD|TEL) (.*)", out.read_text(), re.MULTILINE) == [
            *("568", "2.00-m reflector + CCD", "I41", "1.20-m Schmidt + CCD", "X05", "8.40-m reflector + CCD")
        ]
        assert out.read_text().count("CON T. E. Ester\nCON [t@example.org]\n") == out.read_text().count("AC2 t@") == 3
    else:
        tree = etree.parse(out if name == "b.xml" else f"{out}.xml")
        blocks = [(each.findtext(".//mpcCode"), each.findtext(".//aperture")) for each in tree.iter("obsBlock")]
        assert blocks == [("568", "2"), ("I41", "1.2"), ("X05", "8.4")]
        assert set(rows["band"][rows["stn"] == "X05"]) == {"Lg", "Lr"} and "example.org" not in out.read_text()
    assert "marked 48 observations" in run("mark-sent", out, "--store", store)


def test_one_telescope_is_not_lent_to_two_sites(tmp_path):
    store = at_sites(tmp_path, "I41", "568", "695")
    options = ("--config", settings(tmp_path, f"[ades]\n{TELESCOPE}"))
    said = export(store, tmp_path / "b.xml", *options)
    assert "Held back 32 observations from" in said and "[ades.sites.568]" in said and "[ades.sites.695]" in said
    assert set(validated(tmp_path / "b.xml")["stn"]) == {"I41"}
    assert "32 observations from 695, I41, not 568" in export(store, tmp_path / "b.xml", *options, "--observatory", 568)


def test_near_earth_and_distant_objects_have_batches_of_their_own(tmp_path):
    orbits, linkages = truth()
    orbits.loc[0, "q_au"] = 1.1
    orbits.loc[1, ["x", "y", "z"]] *= 15
    store = commit(tmp_path / "s", orbits, linkages)
    run("accept", 1, 2, "--store", store)
    export(store, tmp_path / "b.obs80", "--mark-sent")
    for name, keyword, objects in (("b", "thor", 4), ("b.neo", "NEO CANDIDATE", 1), ("b.tno", "NEW TNO", 1)):
        assert f"\nACK {keyword}" in (tmp_path / f"{name}.obs80").read_text()
        assert len(read_detections(tmp_path / f"{name}.obs80").detections) == 8 * objects
    assert '"NEW TNO thor-stream' in export(store, tmp_path / "c.psv", "--include-sent")
    assert "*" not in (tmp_path / "c.neo.psv").read_text()
    export(store, tmp_path / "b.obs80")
    assert not list(tmp_path.glob("b*.obs80"))


def test_unlisted_values_are_all_named_and_the_advice_works(tmp_path):
    orbits, linkages = truth()
    store = commit(tmp_path / "s", orbits, linkages.replace({"band": {"g": "no filter", "r": "Qx"}}))
    with pytest.raises(InputError, match=r"(?s)mode: CMS .* CMO\?.*bands\.Qx = .*bands\.\"no filter\" = \"\""):
        export(store, tmp_path / "b.xml", "--config", settings(tmp_path, '[ades]\nmode = "CMS"'))
    text = '[ades]\nmode = "CMS"\nallow_unlisted = ["CMS", "Qx"]\nbands."no filter" = ""'
    export(store, tmp_path / "b.xml", "--config", settings(tmp_path, text))
    rows = validated(tmp_path / "b.xml")
    assert (set(rows["mode"]), set(rows["band"].dropna())) == ({"CMS"}, {"Qx"})
    assert rows["mag"].isna().tolist() == (linkages["band"] == "g").tolist()


def test_only_the_observers_own_errors_are_sent(tmp_path):
    orbits, linkages = truth()
    linkages["sigma_assumed"] = linkages.index % 2 == 0
    export(commit(tmp_path / "s", orbits, linkages), tmp_path / "b.xml")
    assert validated(tmp_path / "b.xml")["rmsRA"].isna().tolist() == [True, False] * 24


@pytest.mark.parametrize(
    ("name", "submitter", "message"),
    [("b.csv", "A. B", "End it in .psv"), ("b.psv", "A\n# x", "one line"), ("b.obs80", "李", "plain ASCII")],
)
def test_a_refused_export_writes_and_marks_nothing(store, tmp_path, name, submitter, message):
    with pytest.raises(InputError, match=re.escape(message)):
        export(store, tmp_path / name, "--mark-sent", submitter=submitter)
    assert not (tmp_path / name).exists()
    assert "48 observations" in export(store, tmp_path / "all.psv")
