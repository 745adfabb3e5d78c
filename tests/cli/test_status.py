import pandas as pd
import pytest

from tests.commands_in_process import command
from thor_stream.astro.site_errors import ClockOffset, SiteErrors
from thor_stream.store import site_errors
from thor_stream.store.database import own_store


def test_each_sites_errors_and_clock_are_shown_even_if_only_one_is_known(tmp_path):
    with own_store(tmp_path / "store.sqlite", "test") as store, store.transaction():
        site_errors.write_learned_errors(store, [SiteErrors("I41", False, 3.0, 0.4, 0.5, 0.1, 2000)])
        site_errors.write_clock_offsets(store, [ClockOffset("X05", 59110, 60.0, 1.0, 40)])
    lines = command("status", "--store", tmp_path / "store.sqlite").splitlines()
    (ztf,), (rubin,) = ([line for line in lines if line.startswith(f"Site {code}")] for code in ("I41", "X05"))
    assert "5 times the stated error" in ztf and "60.0 +/- 1.0 s late" in rubin


def test_the_last_daemons_health_is_not_taken_for_that_of_one_that_is_starting(tmp_path):
    with own_store(tmp_path / "store.sqlite", "serve") as store:
        store.set_meta("daemon", {"writer": "thor-stream serve (process 1)", "connected": True, "lag": 0})
        printed = command("status", "--store", store.path)
    assert "has not reported yet" in printed and "behind" not in printed


@pytest.mark.parametrize(("days_later", "is_unchecked"), [(0, True), (2192, False)])
def test_rubins_candidates_from_before_it_named_asteroids_are_called_unchecked(tmp_path, days_later, is_unchecked):
    row = {"mjd_utc": 59100.2 + days_later, "ra_deg": 350.0, "dec_deg": -5.0, "observatory": "X05"}
    pd.DataFrame([row]).to_csv(tmp_path / "d.csv", index=False)
    command("sweep", tmp_path / "d.csv", "--store", tmp_path / "s", "--window", 9)
    said = command("status", "--store", tmp_path / "s")
    assert ("before 2026-02-20" in said) == is_unchecked and "window.nights = 9" in said
