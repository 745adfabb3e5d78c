import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import angular_separation

from thor_stream.columns import HINTED_DETECTION_COLUMNS
from thor_stream.store import detections as pool
from thor_stream.store.archive import StoredArchive, add_to_archive, archive_size, remove_from_archive
from thor_stream.store.database import open_store, own_store

NIGHT = 59100


def scattered(count, seed=0):
    """Two nights, with as many detections near the poles as near the equator."""
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "obs_id": np.arange(count) + 1_300_000_000_000_000_001,
            "mjd_utc": NIGHT + random.integers(0, 2, count) + random.uniform(0.2, 0.4, count),
            "ra_deg": random.uniform(0, 360, count),
            "dec_deg": random.uniform(-90, 90, count),
            "sigma_ra_arcsec": 0.1,
            "sigma_dec_arcsec": 0.2,
            "observatory": "I41",
            "mag": np.nan,
            "mag_err": np.nan,
            "band": "",
            "density_per_deg2": 3.5,
        }
    )


def cones(*rows):
    return pd.DataFrame(rows, columns=["night", "ra_deg", "dec_deg", "radius_deg"])


WHOLE_SKY = cones((NIGHT, 10, 10, 180), (NIGHT + 1, 0, 0, np.inf))


@pytest.fixture
def store(tmp_path):
    with own_store(tmp_path / "s.sqlite", "test") as store:
        yield store


def test_cones_give_all_they_hold_once_and_little_else(store):
    detections = scattered(30_000)
    add_to_archive(store, detections)
    random = np.random.default_rng(1)
    places = [(0.1, 0, 4), (359.9, -40, 4), (120, 89.9, 1), (300, -88, 3), (5, 80, 9.5), (50, 5, 3), (51, 5, 3)]
    places += [(random.uniform(0, 360), random.uniform(-90, 90), random.uniform(0, 5)) for _ in range(20)]
    tonight = detections[detections.mjd_utc < NIGHT + 1]
    ra, dec = np.radians(tonight.ra_deg), np.radians(tonight.dec_deg)
    beyond_deg = np.min(
        [np.degrees(angular_separation(ra, dec, *np.radians(place[:2]))) - place[2] for place in places], axis=0
    )

    found = StoredArchive(store).near(cones(*[(NIGHT, *place) for place in places]))

    assert found.obs_id.is_unique
    assert set(tonight.obs_id[beyond_deg <= 0]) <= set(found.obs_id) <= set(tonight.obs_id[beyond_deg < 20])
    assert (beyond_deg <= 0).sum() > 300
    assert len(found) < 0.25 * len(tonight)


@pytest.mark.parametrize("text_ids", [False, True])
def test_detections_come_back_unchanged_and_leave_when_linked(store, text_ids):
    detections = scattered(50)
    detections.loc[:2, ["ra_deg", "dec_deg"]] = [[0.0, 90.0], [359.999999, -90.0], [360.0, 0.0]]
    if text_ids:
        detections["obs_id"] = [f"00{number}'\";--" for number in range(10, 60)]
    add_to_archive(store, detections)
    add_to_archive(store, detections[:10])
    assert archive_size(store) == 50

    remove_from_archive(store, pd.concat([detections[45:], scattered(3, seed=9)]))

    found = StoredArchive(store).near(WHOLE_SKY).sort_values("obs_id", ignore_index=True)
    pd.testing.assert_frame_equal(found[detections.columns], detections[:45], check_dtype=False, check_exact=True)
    assert archive_size(store) == 45


def test_nights_give_each_site_its_span(store):
    detections = scattered(4).assign(
        mjd_utc=NIGHT + np.array([0.2, 0.4, 0.3, 1.3]), observatory=["I41", "I41", "F51", "I41"]
    )
    add_to_archive(store, detections[1:])
    add_to_archive(store, detections[:1])
    assert StoredArchive(store).nights().to_numpy().tolist() == [
        [NIGHT, "F51", NIGHT + 0.3, NIGHT + 0.3],
        [NIGHT, "I41", NIGHT + 0.2, NIGHT + 0.4],
        [NIGHT + 1, "I41", NIGHT + 1.3, NIGHT + 1.3],
    ]


def test_no_cones_and_unusable_cones_give_an_empty_table(store):
    add_to_archive(store, scattered(100))
    for nothing in (cones(), cones((NIGHT, np.nan, 0, 1), (NIGHT, 0, 0, np.nan))):
        found = StoredArchive(store).near(nothing)
        assert found.empty
        assert list(found) == [*HINTED_DETECTION_COLUMNS, "density_per_deg2"]


def test_the_archive_is_part_of_the_nights_transaction(store):
    with pytest.raises(KeyboardInterrupt), store.transaction():
        add_to_archive(store, scattered(20))
        raise KeyboardInterrupt
    with open_store(store.path) as reader:
        assert archive_size(reader) == 0
        assert StoredArchive(reader).near(WHOLE_SKY).empty


def test_a_precovered_detection_keeps_the_name_that_its_alert_gave(store):
    detections = scattered(1)
    add_to_archive(store, detections.assign(known_name="401811", known_distance_arcsec=0.0))
    with store.transaction():
        pool.add(store, detections.assign(night=NIGHT))
        remove_from_archive(store, detections)
    assert store.scalar("SELECT known_name FROM detections") == "401811"
