import pytest
from confluent_kafka import Consumer

from thor_stream.errors import InputError
from thor_stream.ingest.kafka.client import Clients
from thor_stream.ingest.kafka.settings import KafkaSettings
from thor_stream.service.daemon.settings import EventSettings


def test_secrets_come_from_the_environment_and_stay_out_of_errors(monkeypatch):
    settings = KafkaSettings(client={"security.protocol": "${KAFKA_TEST_VALUE}"})
    with pytest.raises(InputError, match=r"KAFKA_TEST_VALUE.*not in the environment"):
        Clients(settings)
    monkeypatch.setenv("KAFKA_TEST_VALUE", "hunter2")
    with pytest.raises(InputError, match=r"\*\*\*.*security\.protocol") as raised:
        Clients(settings).make(Consumer, {"group.id": "test"})
    assert "hunter2" not in str(raised.value)


def test_properties_that_would_break_exactly_once_are_refused():
    with pytest.raises(InputError, match=r"may not set enable\.auto\.commit"):
        Clients(KafkaSettings(client={"enable.auto.commit": True}))


@pytest.mark.parametrize("mechanism", [{}, {"sasl": {"mechanism": "GSSAPI", "kerberos": {"keytab": "ztf.keytab"}}}])
def test_kerberos_gets_one_error_with_the_way_out(mechanism):
    with pytest.raises(InputError, match=r"asks for Kerberos.*--no-binary confluent-kafka"):
        Clients(KafkaSettings(client={"security.protocol": "SASL_PLAINTEXT"} | mechanism)).check()


def test_the_alerts_credentials_do_not_follow_events_to_another_cluster():
    alerts = KafkaSettings(bootstrap_servers="127.0.0.1:1", client={"sasl.password": "secret"})
    assert EventSettings().kafka_settings(alerts) == alerts
    assert EventSettings(bootstrap_servers="127.0.0.1:2").kafka_settings(alerts).client == {}
