from tests.linking_helpers import simulate_whole
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.tracklets import find_tracklets
from thor_stream.simulation.survey import Survey


def test_each_object_of_a_night_is_one_likely_tracklet_of_all_its_visits():
    simulation = simulate_whole(Survey({"main-belt": 40}, nights=(0,), visits=3, width_deg=5, false_per_deg2=5))
    detections = simulation.detections.sample(frac=1, random_state=0)
    (arcs, arc, row), density = find_tracklets(detections, LinkSettings())
    labels = simulation.labels.label[detections.index].to_numpy()
    likely = [labels[row[arc == number]].tolist() for number in (arcs["probability"] > 0.9).nonzero()[0]]
    assert sorted(likely) == [[label] * 3 for label in sorted(simulation.orbits.label)]
    assert 4 < density.mean() < 9
