import re
import subprocess

from tests.kafka.node import TOP


def test_the_rules_fire_when_they_should_and_only_then():
    result = subprocess.run(["promtool", "test", "rules", TOP / "ops/alerts.test.yml"], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_rule_is_seen_to_fire():
    rules = re.findall(r"alert: (\w+)", (TOP / "ops/alerts.yml").read_text())
    assert set(rules) == set(re.findall(r'alertname="(\w+)"', (TOP / "ops/alerts.test.yml").read_text()))
