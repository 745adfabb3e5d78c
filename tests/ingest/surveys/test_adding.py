import re
from pathlib import Path

from tests.alerts import container, packet
from tests.rubin_alerts import record_type
from thor_stream.ingest import surveys
from thor_stream.ingest.consumer import load_consumer
from thor_stream.ingest.decoder import Decoder
from thor_stream.ingest.packets import Packet
from thor_stream.ingest.settings import IngestSettings


def test_the_manuals_two_files_are_all_that_a_new_survey_needs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs/surveys.md").read_text(encoding="utf-8")
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL))
    (tmp_path / "example.py").write_text(blocks["python"])
    (tmp_path / "example.toml").write_text(blocks["toml"])
    monkeypatch.setattr(surveys, "__path__", [*surveys.__path__, str(tmp_path)])
    source = {"id": 1, "mjd_mid_utc": 60000.5, "ra": 10.0, "dec": 5.0, "mag": 20.0, "filter": "r", "score": 0.9}
    kinds = dict.fromkeys(source, "double") | {"id": "long", "filter": "string"}
    schema = record_type("alert", {"source": record_type("source", kinds)})
    theirs = container([{"source": source}, {"source": source | {"id": 2, "score": 0.6}}], schema)

    decoder = Decoder(load_consumer(tmp_path / "example.toml"), IngestSettings())
    batch = decoder.decode([Packet("theirs", theirs), Packet("ZTF's", packet())])
    found = batch.alerts[["obs_id", "mjd_utc", "observatory", "band", "cut"]].to_numpy().tolist()
    assert found == [[1, 60000.5, "568", "r", ""], [2, 60000.5, "568", "r", "score"]]
    assert [refused.reason for refused in batch.refused] == ["not_an_alert"]
