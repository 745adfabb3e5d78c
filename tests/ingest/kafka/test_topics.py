from tests.reading import DATED, topic_of
from thor_stream.ingest.kafka.topics import REREAD, SKIP_TOPIC, Request, TopicPlan

TODAY = 59110  # 2020-09-18


def topics(*days):
    return set(map(topic_of, days))


def test_only_recent_dates_of_our_own_topics_are_read():
    listed = topics(1, 14, 15, 18, 19) | {"ztf_20200918_programid2", "ztf_20200918_programid1_zuds", "fixed"}
    assert TopicPlan([DATED, "fixed", "absent"], 3, None).choose(listed, TODAY) == topics(15, 18, 19) | {"fixed"}


def test_a_recording_is_read_from_its_start():
    assert TopicPlan([DATED], 3, None).choose(topics(1, 18), TODAY + 1000) == topics(1, 18)


def test_a_stray_date_hides_no_other():
    listed = topics(1, 18) | {"ztf_20210918_programid1", "ztf_20990101_programid1"}
    plan = TopicPlan([DATED], 3, None)
    assert plan.choose(listed, TODAY + 1000) == listed
    plan.follow(linked_night=TODAY)
    assert plan.choose(listed | topics(19), TODAY + 1000) == listed - topics(1) | topics(19)


def test_a_slow_clock_hides_no_date():
    assert TopicPlan([DATED], 3, None).choose(topics(17, 18), TODAY - 1000) == topics(17, 18)


def test_an_operators_last_word_on_a_topic_holds():
    requests = [
        Request(1, SKIP_TOPIC, "2020-09-17", done=True),
        Request(2, SKIP_TOPIC, topic_of(18), done=True),
        Request(3, REREAD, "2020-09-18", done=True),
        Request(4, REREAD, "2020-09-01"),
    ]
    assert TopicPlan([DATED], 3, TODAY - 3, requests).choose(topics(1, 2, 17, 18), TODAY) == topics(1, 18)
