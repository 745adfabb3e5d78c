import pytest

from tests.running import replayed
from thor_stream.simulation.broker import local_broker


@pytest.fixture
def path(tmp_path):
    replayed()  # It compiles the kernels, once.
    return tmp_path / "store.sqlite"


@pytest.fixture
def broker():
    with local_broker() as broker:
        yield broker
