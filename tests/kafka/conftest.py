"""These tests need Java, openssl and promtool. `make test-kafka` runs them, and `make test` does not."""

import pytest

from tests.kafka.node import kafka_node
from tests.running import replayed


@pytest.fixture(scope="session")
def node():
    with kafka_node() as node:
        yield node


@pytest.fixture
def broker(node):
    """The node, with no topics and no rights."""
    node.reset()
    return node


@pytest.fixture
def path(tmp_path):
    replayed()  # It compiles the kernels, once.
    return tmp_path / "store.sqlite"
