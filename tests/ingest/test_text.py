import gzip

import pytest

from thor_stream.errors import InputError
from thor_stream.ingest.text import read_text

TEXT = 'name = "Pic du Midi, 0.1°"\nnights = 15\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_marked_form_gives_the_same_text(tmp_path, encoding, line_end, pack):
    (tmp_path / "f").write_bytes(pack(TEXT.replace("\n", line_end).encode(encoding)))
    assert read_text(tmp_path / "f") == TEXT


def test_a_code_page_is_refused_by_line_unless_only_in_a_comment(tmp_path):
    (tmp_path / "f").write_bytes(("# été\n" + TEXT).encode("cp1252"))
    with pytest.raises(InputError, match=r"line 2: .*UTF-8"):
        read_text(tmp_path / "f")


def test_unreadable_files_are_named(tmp_path):
    (tmp_path / "cut.gz").write_bytes(gzip.compress(TEXT.encode() * 100)[:-20])
    for name, cause in (("cut.gz", "cut off"), ("absent", "no such file"), (".", "directory")):
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name)
