"""The scenarios that `make test` runs on the mock cluster, on Apache Kafka."""

from tests.service.daemon import test_serve, test_streams

test_an_uneven_backlog = test_serve.test_an_uneven_backlog_with_duplicates_and_garbage
test_sigkill = test_serve.test_sigkill_at_random_moments_loses_nothing_and_repeats_nothing
test_a_full_disk = test_serve.test_a_full_disk_killed_children_and_sigterm
test_publish = test_serve.test_publish_sends_each_tarball_to_its_dated_topic
test_rubin = test_streams.test_rubin_packets_wait_for_their_registry_and_survive_kills
