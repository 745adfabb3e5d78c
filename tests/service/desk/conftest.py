import pytest

from tests.programme import linked_store


@pytest.fixture
def store(tmp_path):
    return linked_store(tmp_path)
