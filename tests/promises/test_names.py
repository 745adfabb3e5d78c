"""release_N.txt lists the names of a release. It must never be regenerated."""

from pathlib import Path

import pytest

from tests.promises.surface import surface


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return surface(tmp_path_factory.mktemp("surface"))


@pytest.mark.parametrize("release", sorted(Path(__file__).parent.glob("release_*.txt")), ids=lambda path: path.stem)
def test_no_released_name_has_gone(today, release):
    released = set(release.read_text(encoding="utf-8").splitlines())
    assert {line.split()[0] for line in released} == {line.split()[0] for line in today}
    assert sorted(released - today) == []
