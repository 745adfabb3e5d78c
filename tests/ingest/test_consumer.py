import pytest

from thor_stream.errors import InputError
from thor_stream.ingest.consumer import load_consumer


def load(tmp_path, text):
    (tmp_path / "mine.toml").write_text(text)
    return load_consumer(tmp_path / "mine.toml")


def test_the_default_stream_is_ztf_with_the_papers_cuts():
    ztf = load_consumer()
    assert (ztf.name, ztf.observatory, ztf.topics) == ("ztf-public", "I41", ("ztf_{date}_programid1",))
    assert (ztf.cuts.min_rb, ztf.cuts.max_ndethist) == (0.5, 4)


def test_a_file_can_extend_a_built_in_stream(tmp_path):
    mine = load(tmp_path, 'extends = "ztf-public"\n[cuts]\nmin_rb = 0.3\n')
    assert (mine.name, mine.observatory, mine.cuts.min_rb, mine.cuts.max_ndethist) == ("mine", "I41", 0.3, 4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('observatory = "ZZ9"', "line 1.*Unknown observatory code 'ZZ9'"),
        ('observatory = "C51"', "no fixed place on Earth"),
        ("topics = []", "observatory is missing"),
        ('observatory = "I41"\n[cuts]\nminrb = 0.3', r"line 3.*Did you mean cuts\.min_rb\?"),
        ('extends = "mine.toml"', "extends itself"),
        ('extends = "ztf"', "one of: babamul, .*ztf-public"),
    ],
)
def test_mistakes_are_explained(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)
