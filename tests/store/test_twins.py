import pandas as pd
import pytest

from thor_stream.columns import ORBIT_COLUMNS
from thor_stream.store import orbits
from thor_stream.store.database import own_store
from thor_stream.store.twins import mark_twins


def write(store, *orbit_ids):
    rows = dict.fromkeys(ORBIT_COLUMNS, 1) | {"orbit_id": orbit_ids, "model": "two-body", "same_object_as": None}
    orbits.write_orbits(store, pd.DataFrame(rows), 59100)


def marks(store, found=None):
    mark_twins(store, found or {})
    return orbits.read_orbits(store).set_index("orbit_id").same_object_as.dropna().to_dict()


@pytest.fixture
def store(tmp_path):
    with own_store(tmp_path / "store.sqlite", "test") as store, store.transaction():
        write(store, 1, 2, 3, 4)
        mark_twins(store, {3: 2, 4: 2})
        yield store


def test_a_mark_outlasts_a_refit(store):
    write(store, 3)
    assert marks(store) == {3: 2, 4: 2}


def test_marks_form_no_chain_and_no_ring(store):
    assert marks(store, {2: 3}) == {3: 2, 4: 2}
    assert marks(store, {2: 1}) == {2: 1, 3: 1, 4: 1}


def test_marks_follow_a_merger(store):
    orbits.merge(store, {2: 1, 4: 1}, 59101)
    assert marks(store) == {3: 1}


def test_the_oldest_twin_stands_in_for_a_withdrawn_orbit(store):
    orbits.set_state(store, [2], "withdrawn", 59101)
    assert marks(store) == {4: 3}
