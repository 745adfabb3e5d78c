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
