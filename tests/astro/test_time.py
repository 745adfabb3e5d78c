import numpy as np
import pytest
from astropy.time import Time
from astropy.utils.iers import LeapSeconds

from thor_stream.astro.time import SCALES, convert, leap_second_warning, offline, utc_to_ut1

# From soon after UTC began to beyond the tables, and none on a day with a leap second.
DAYS = np.array([37000.3, 38000.7, 41500.2, 50000.5, 57752.9, 57754.0003, 60575.301234, 70000.1])


@pytest.mark.parametrize("source", SCALES)
@pytest.mark.parametrize("target", SCALES)
def test_scales_meet_astropy_within_two_microseconds(source, target):
    days = DAYS[DAYS != 57754.0003] if source != "utc" else DAYS
    with offline():
        expected = getattr(Time(days, format="mjd", scale=source), target).mjd
    np.testing.assert_allclose(convert(days, source, target), expected, rtol=0, atol=2e-6 / 86400)


def test_a_day_with_a_leap_second_keeps_the_clocks_reading():
    # TAI was 36 s ahead until the end of 2016, and 37 s from then on.
    tai = 57754 + np.array([-3600 + 36, 10, 40]) / 86400
    np.testing.assert_allclose((convert(tai, "tai", "utc") - 57754) * 86400, [-3600, -26, 3], atol=1e-5)


def test_earths_rotation_meets_astropy_within_a_millisecond():
    days = DAYS[3:7]
    with offline():
        expected = Time(days, format="mjd", scale="utc").ut1.mjd
    np.testing.assert_allclose(utc_to_ut1(days), expected, rtol=0, atol=1e-3 / 86400)


@pytest.mark.parametrize(
    ("mjd", "seconds"), [(15020, -2.7), (22324, 21.2), (28836, 24.0), (33282, 29.1), (36933, 33.1)]
)
def test_before_utc_times_are_ut_with_the_published_delta_t(mjd, seconds):
    assert (convert([mjd], "utc", "tt")[0] - mjd) * 86400 == pytest.approx(seconds, abs=0.15)
    assert convert(convert([mjd], "utc", "tt"), "tt", "utc")[0] == pytest.approx(mjd, abs=1e-10)


def test_observations_past_the_table_of_leap_seconds_name_the_package_to_update():
    with offline():
        expiry = LeapSeconds.from_iers_leap_seconds().expires.mjd
    assert leap_second_warning(expiry - 1) is None
    assert "--upgrade astropy-iers-data" in leap_second_warning(expiry + 1)
