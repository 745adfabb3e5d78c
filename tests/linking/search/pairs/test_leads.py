import numpy as np

from thor_stream.linking.search.pairs.leads import LEAD, _keep


def test_a_full_list_still_takes_the_best_leads():
    leads, found = np.empty(64, LEAD), 0
    odds = np.sort(np.random.default_rng(0).lognormal(-5, 2, 1000))
    for row in (*range(500, 990), *range(990, 1000), *range(500)):
        found = _keep(leads, found, row, 3, row % 12, odds[row])
    assert found == 64 and set(range(990, 1000)) <= set(leads["row"])
    assert (leads["odds"] == odds[leads["row"]]).all() and (leads["layer"] == leads["row"] % 12).all()
