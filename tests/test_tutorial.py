import re
import shlex
import shutil
from pathlib import Path

import thor_stream
from tests.commands_in_process import command

DOCS = Path(__file__).parents[1] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)


def test_the_tutorials_commands_take_a_lead_to_a_submission(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DOCS / "tutorial", tmp_path / "work"))
    lines = "".join(blocks("tutorial.md", "sh")).splitlines()
    printed = {line: command(*shlex.split(line)[1:]) for line in lines}
    for start, words in (("list", "L1  near-Earth"), ("targets", "L1  near-Earth"), ("add night-3", "now orbit 4")):
        assert any(words in text for line, text in printed.items() if line.startswith(f"thor-stream {start}"))
    batch = "".join(file.read_text() for file in Path().glob("batch*.psv"))
    assert [len(re.findall(rf"\| *{site} *\|", batch)) for site in ("I41", "H21")] == [3, 6]
    assert thor_stream.open_store("survey.sqlite").show("L1")["orbit_class"] in ("Apollo", "Amor", "Aten")


def test_the_python_pages_example_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(DOCS / "tutorial/survey.csv", "detections.csv")
    shutil.copy(DOCS / "tutorial/night-2.psv", "follow-up.psv")
    exec(blocks("python-api.md", "python")[0], {})
    assert capsys.readouterr().out.count("added") == 3
