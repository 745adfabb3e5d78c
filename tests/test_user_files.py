"""Each row of ../shared/data/user-files/README.md. That of `folder/` is in tests/service/test_sweep.py."""

import re

import numpy as np
import pandas as pd
import pytest

import thor_stream
from tests.commands_in_process import command
from thor_stream.errors import InputError
from thor_stream.ingest.ades_header import SiteHeader
from thor_stream.ingest.tables.load import read_detections
from thor_stream.ingest.tables.settings import TableSettings
from thor_stream.output.mpc.ades import psv_lines
from thor_stream.output.mpc.senders import Sender
from thor_stream.output.mpc.submission import Batch

FIRST_MJD = pytest.approx(60575.301234, abs=1e-7)


@pytest.fixture(scope="module")
def files(shared):
    return shared / "data/user-files"


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("sorcha.csv", "in TAI"),
        ("thor-input.parquet", "days and nanoseconds, in UTC"),
        ("six-decimals.obs", "80-column"),
        ("alerce.csv", "WAS added"),
        ("rubin.csv", "from psfFlux in nJy"),
        ("tap-result.vot", "VOTable"),
        ("hash-ids.csv", r"starts with # or !, used.*: 3\."),
        ("deleted.psv", r"deleted.*: 1\."),
        ("occultation.xml", r"Occultations.*: 1\."),
    ],
)
def test_ten_rows_are_read_from_the_right_time(files, name, note):
    table, notes = read_detections(files / name)
    assert (len(table), table["mjd_utc"][0]) == (10, FIRST_MJD)
    assert re.search(note, "\n".join(notes))


@pytest.mark.parametrize(("name", "note"), [("deleted.obs", "deleted"), ("astrometrica.txt", None)])
def test_80_columns_give_the_ten_usable_records_and_count_any_other(files, name, note):
    table, notes = read_detections(files / name)
    plain = read_detections(files / "no-errors.obs").detections
    pd.testing.assert_frame_equal(table[plain.columns], plain)
    left_out = [text for text in notes if "left out" in text or "passed over" in text]
    assert len(table) == 10 and [note in text and text.endswith(": 1.") for text in left_out] == [True] * bool(note)


def test_sorcha_and_thor_give_errors_magnitudes_and_bands(files):
    for name in ("sorcha.csv", "thor-input.parquet"):
        row = read_detections(files / name, TableSettings(observatory="X05")).detections.iloc[0]
        assert row[["sigma_ra_arcsec", "mag", "mag_err", "band"]].tolist() == pytest.approx([0.1008, 18.25, 0.05, "r"])


def test_a_mapping_cannot_shift_the_times(files, tmp_path):
    with pytest.raises(InputError, match="its name says that fieldMJD_TAI is in tai"):
        command("link", files / "sorcha.csv", "--out", tmp_path, "--column", "mjd_utc=fieldMJD_TAI")
    mapped = TableSettings(columns={"mjd_utc": "time.days"})
    assert read_detections(files / "thor-input.parquet", mapped).detections["mjd_utc"][0] == FIRST_MJD
    with pytest.raises(InputError, match="only whole days"):
        thor_stream.link(pd.read_csv(files / "base.csv").round({"mjd_utc": 0}))


@pytest.mark.parametrize("name", ["bands-johnson.csv", "bands-johnson-reference.csv", "rubin.csv"])
def test_magnitudes_give_the_true_h_and_grade_a(files, name):
    [orbit] = thor_stream.link(files / name).orbits.itertuples()
    assert (orbit.h_mag, orbit.grade) == (pytest.approx(16.5, abs=0.05), "A")


def position(path):
    printed = command("ephemeris", path, "--observatory", "I41", "--mjd-utc", 60600.3)
    return [float(cell) for cell in printed.splitlines()[-1].split()[-6:-4]]


@pytest.mark.parametrize("name", ["one-mpcorb-line.dat", "elements.csv", "astorb.dat"])
def test_elements_in_any_form_serve_ephemeris_and_catalogue_alike(files, tmp_path, name):
    assert position(files / name) == pytest.approx(position(files / "one-mpcorb-line.dat"), abs=2e-6)
    assert "Imported 1 orbits" in command("catalog", "import", files / name, "--store", tmp_path / "s")


def test_a_table_of_designations_is_a_catalogue(files, tmp_path):
    assert "Imported 6 orbits" in command(
        "catalog", "import", files / "catalog-designation.csv", "--store", tmp_path / "s"
    )
    assert position(files / "catalog-designation.csv") == position(files / "orbits.csv")


def test_an_error_in_orbits_advises_no_option(files):
    with pytest.raises(InputError, match="line 3: orbit_id is empty") as raised:
        position(files / "orbits-two-blank-ids.csv")
    assert " --" not in str(raised.value)


def test_a_time_scale_may_be_in_capitals(files):
    assert thor_stream.load_settings(files / "upper-case-scale.toml").table.time_scale == "tai"


@pytest.fixture
def export(files, tmp_path):
    """Links a table into a store, once, and gives what `export ades` printed and wrote."""

    def export(table, out, *options):
        if not (tmp_path / "s").exists():
            command("link", files / table, "--store", tmp_path / "s")
        options = ("--store", tmp_path / "s", "--out", tmp_path / out, "--submitter", "T. Ester", *options)
        return command("export", "ades", *options), (tmp_path / out).read_text()

    return export


def column(psv, name):
    header, *rows = ([cell.strip() for cell in line.split("|")] for line in psv.splitlines() if "|" in line)
    return [row[header.index(name)] for row in rows]


def test_unlisted_bands_are_mapped_or_refused_with_their_setting(export, tmp_path):
    with pytest.raises(InputError) as raised:
        export("bands-unlisted.csv", "b.psv", "--include-unvetted")
    assert re.findall(r'bands\.(\w+) = ""', str(raised.value)) == ["1", "2", "C", "CV", "L", "u"]
    (tmp_path / "c.toml").write_text('[ades]\nbands = {1 = "g", 2 = "r", C = "", CV = "V", L = "", u = ""}')
    _, written = export("bands-unlisted.csv", "b.psv", "--include-unvetted", "--config", tmp_path / "c.toml")
    assert set(column(written, "band")) == {"g", "r", "V", ""}


def test_johnson_bands_have_their_letters_and_unlisted_codes_are_refused(export, files):
    _, written = export("bands-johnson.csv", "b.obs80")
    assert "".join(line[70] for line in written.splitlines() if line.startswith(" ")) == "BIBIRVBIBI"
    with pytest.raises(InputError, match=r"(?s)mode: CMS.*GaiaDR2 .* Gaia2\?.*notes: X.*notes: Y.*allow_unlisted"):
        export("bands-johnson.csv", "b.psv", "--consumer", files / "unlisted-codes.toml")


def test_a_near_earth_candidate_has_its_keyword_contact_lines_and_asterisk(export):
    _, written = export("near-earth.csv", "b.obs80", "--email", "t@example.org")
    assert re.search(r"(?s)^COD I41\nCON T. Ester\nCON \[t@example.org].*\nACK NEO CANDIDATE.*\nAC2 t@example", written)
    assert [line[12] for line in written.splitlines() if line.startswith(" ")] == ["*"] + [" "] * 11
    assert 'acknowledgement: "NEO CANDIDATE' in export("near-earth.csv", "b.psv")[0]


def test_a_default_error_is_not_sent(export):
    _, written = export("no-errors.obs", "b.psv")
    assert len(column(written, "ra")) == 10 and "rmsRA" not in written


def test_three_nights_over_18_days_are_no_identification(export, files, tmp_path):
    command(
        "sweep", files / "three-nights-18-days.csv", "--store", tmp_path / "s", "--config", files / "long-window.toml"
    )
    printed, written = export("", "b.psv")
    assert len(column(written, "ra")) == 9 and "identification: 0." in printed


def test_a_time_on_a_leap_day_is_the_clocks(files):
    rows = read_detections(files / "leap-day.csv").detections.assign(trk_sub="h1", discovery=False)
    sender = Sender("T. Ester", "", {"I41": SiteHeader(telescope_design="reflector", aperture_m=1)})
    assert column("\n".join(psv_lines(Batch("", rows), sender)), "obsTime") == ["2016-12-31T23:00:00.000Z"]


def test_a_table_becomes_a_report_in_two_commands(files, tmp_path):
    store, config = tmp_path / "s", tmp_path / "c.toml"
    config.write_text('[ades]\nsubmitter = "T. Ester"\naperture_m = 0.6')
    command("link", files / "base.csv", "--store", store, "--config", config)
    command("report", "--store", store, "--out", tmp_path / "report")
    assert (tmp_path / "report/index.html").exists() and "main-belt" in command("show", 1, "--store", store)
    command("export", "orbits", "--store", store, "--out", tmp_path / "o.csv")
    kept, plain = pd.read_csv(tmp_path / "o.csv"), thor_stream.link(files / "base.csv").orbits
    assert len(kept) == 6 and kept["grade"].tolist() == plain["grade"].tolist()
    np.testing.assert_allclose(kept[["x", "vx", "h_mag"]], plain[["x", "vx", "h_mag"]], rtol=1e-9)
    command("export", "ades", "--store", store, "--out", tmp_path / "b.psv")
    assert "! aperture 0.6\n" in (tmp_path / "b.psv").read_text()
    with pytest.raises(InputError, match="already holds detections"):
        command("link", files / "base.csv", "--store", store)


def test_a_catalogue_imported_first_keeps_its_objects_out(files, tmp_path):
    pd.read_csv(files / "orbits.csv")[:4].to_csv(tmp_path / "known.csv")
    command("catalog", "import", tmp_path / "known.csv", "--store", tmp_path / "s")
    assert "2 orbits from 20 of 60 detections" in command("link", files / "base.csv", "--store", tmp_path / "s")


def test_ids_that_are_markup_stay_text(export, files, tmp_path):
    given = pd.read_csv(files / "text-ids.csv")["obs_id"].tolist()
    assert column(export("text-ids.csv", "b.psv")[1], "obsSubID") == [text * ("|" not in text) for text in given]
    command("export", "linkages", "--store", tmp_path / "s", "--out", tmp_path / "l.csv")
    assert pd.read_csv(tmp_path / "l.csv")["obs_id"][0] == "'=1+1"
    assert read_detections(tmp_path / "l.csv").detections["obs_id"].tolist() == given
