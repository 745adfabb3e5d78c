import numpy as np
import pandas as pd
import pytest

from thor_stream.astro.population import BELT, NEAR_EARTH, draw_elements, per_magnitude


@pytest.mark.parametrize(("h_mag", "published"), [(17.75, 920), (25, 800_000)])
def test_near_earth_objects_are_as_many_as_published(h_mag, published):
    assert per_magnitude(NEAR_EARTH, np.arange(5.005, h_mag, 0.01)).sum() * 0.01 == pytest.approx(published, rel=0.25)


@pytest.mark.parametrize(("kind", "name"), [(NEAR_EARTH, "near-earth"), (BELT, "main-belt")])
def test_orbits_are_spread_as_jpls_are(shared, kind, name):
    known = pd.read_parquet(shared / "data/rubin-survey/elements.parquet").query("population == @name")
    q, e, i = draw_elements(kind, 20_000, np.random.default_rng(0))
    for ours, theirs in ((q, known.a * (1 - known.e)), (e, known.e), (np.degrees(i), known.i)):
        assert np.quantile(ours, [0.25, 0.5, 0.9]) == pytest.approx(np.quantile(theirs, [0.25, 0.5, 0.9]), rel=0.08)
