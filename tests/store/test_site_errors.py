import pytest

from thor_stream.astro.site_errors import ClockOffset, SiteErrors
from thor_stream.store import site_errors
from thor_stream.store.database import open_store


@pytest.fixture
def store(tmp_path):
    with open_store(tmp_path / "store.sqlite", write=True, create=True) as opened, opened.transaction():
        yield opened


def test_learned_errors_come_back_and_only_misleading_ones_warn(store):
    sites = (
        SiteErrors("703", True, 3.0, 0.0, 0.5, 0.3, 50),
        SiteErrors("F51", False, 1.1, 0.0, 0.5, 0.1, 900),
        SiteErrors("I41", False, 3.0, 0.4, 0.5, 0.1, 2000),
    )
    site_errors.write_learned_errors(store, sites)
    assert site_errors.read_learned_errors(store) == sites
    records = site_errors.read_site_errors(store)
    assert [len(record["warnings"]) for record in records] == [0, 0, 1]
    assert records[2]["sigma_arcsec"] == pytest.approx(0.5)
    assert "5 times the stated error" in records[2]["warnings"][0]


def test_a_wrong_clock_stays_in_view_after_good_nights_and_thin_remeasurement(store):
    site_errors.write_clock_offsets(store, [ClockOffset("I41", 59110, 60.0, 1.0, 40)])
    site_errors.write_clock_offsets(store, [ClockOffset("I41", 59110, 3.0, 9.0, 5), ClockOffset("I41", 59111, 0, 1, 9)])
    (record,) = site_errors.read_site_errors(store)
    assert (record["clock_night"], record["clock_offset_seconds"], record["scale"]) == (59110, 60.0, None)
    assert "2020-09-18 are 60.0 +/- 1.0 s late" in record["warnings"][0]
