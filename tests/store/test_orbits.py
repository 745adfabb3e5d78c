import pandas as pd
import pytest

from thor_stream.columns import ORBIT_COLUMNS
from thor_stream.errors import InputError
from thor_stream.store import detections, orbits, tiles
from thor_stream.store.database import own_store
from thor_stream.store.stream import counts


def rows(obs_ids, night=59100, **more):
    place = {"mjd_utc": night + 0.3, "ra_deg": 1.0, "dec_deg": 2.0, "sigma_ra_arcsec": 0.1, "sigma_dec_arcsec": 0.1}
    return pd.DataFrame({"obs_id": obs_ids, "night": night, "observatory": "I41", "band": ""} | place | more)


def orbit_rows(*orbit_ids):
    return pd.DataFrame(dict.fromkeys(ORBIT_COLUMNS, 1) | {"orbit_id": orbit_ids, "model": "two-body"})


def members(store):
    return orbits.read_linkages(store).groupby("orbit_id")["obs_id"].agg(list).to_dict()


@pytest.fixture
def store(tmp_path):
    with own_store(tmp_path / "store.sqlite", "test") as store, store.transaction():
        yield store


@pytest.mark.parametrize("obs_ids", [[2**63 - 1, 2**63 - 2], ["007", "7", "1e3", "x'); DROP TABLE orbits;--"]])
def test_ids_come_back_as_they_went_in(store, obs_ids):
    assert detections.add(store, rows(obs_ids)) == len(obs_ids)
    assert detections.add(store, rows(obs_ids)) == 0
    assert tiles.read_pool(store, 59100, 59100).detections["obs_id"].tolist() == obs_ids


def test_detections_are_kept_moved_released_and_brought_in(store):
    detections.add(store, rows([1, 2, 3, 4, 5]))
    orbits.write_orbits(store, orbit_rows(1, 2), 59100)
    orbits.write_linkages(store, rows([1, 2, 3, 4], orbit_id=[1, 1, 1, 2]), [1, 2])
    detections.mark_seen(store, 59100, 5)

    gained = orbits.write_linkages(store, rows([1, 3, 4, 9], orbit_id=[1, 2, 2, 2], residual_ra_arcsec=0.5), [1, 2])
    assert members(store) == {1: [1], 2: [3, 4, 9]}
    assert gained["obs_id"].tolist() == [3, 9]
    assert orbits.read_linkages(store)["residual_ra_arcsec"].tolist() == [0.5] * 4
    pool = tiles.read_pool(store, 59100, 59100).detections
    assert (
        sorted(pool["obs_id"]) == [2, 5]
        and store.scalar("SELECT group_concat(obs_id) FROM detections WHERE fresh") == "2"
    )


def test_only_unlinked_detections_expire(store):
    detections.add(store, pd.concat([rows([1, 2]), rows([3], night=59101)]))
    orbits.write_orbits(store, orbit_rows(1), 59100)
    orbits.write_linkages(store, rows([1], orbit_id=1), [1])
    assert detections.expire(store, 59101) == 1
    assert (members(store), counts.pool_size(store)) == ({1: [1]}, 1)


def test_a_merged_id_resolves_to_its_last_survivor_and_is_never_reused(store):
    orbits.write_orbits(store, orbit_rows(1, 2, 3, 4), 59100)
    orbits.merge(store, {4: 3}, 59101)
    orbits.merge(store, {3: 2, 2: 1}, 59102)
    assert [orbits.resolve(store, orbit_id) for orbit_id in (1, 2, 3, 4)] == [1, 1, 1, 1]
    assert orbits.read_orbits(store)["orbit_id"].tolist() == [1]
    assert orbits.next_orbit_id(store) == 5
    with pytest.raises(InputError, match="no orbit"):
        orbits.resolve(store, 10**30)
