from datetime import time

import pytest

from tests.settings_page import PAGE, render
from thor_stream.errors import InputError
from thor_stream.service.settings import load_settings

TEXT = '# Étendue\n[window]\nnights = 10\n\n[schedule]\nrun_at = "07:30"\n'


def load(tmp_path, text, encoding="utf-8", **overrides):
    (tmp_path / "settings.toml").write_bytes(text.encode(encoding))
    return load_settings(tmp_path / "settings.toml", overrides)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_any_editor_gives_the_same_settings(tmp_path, encoding):
    settings = load(tmp_path, TEXT.replace("\n", "\r\n"), encoding)
    assert (settings.window.nights, settings.schedule.run_at) == (10, time(7, 30))


def test_options_win_over_the_file_and_leave_the_rest(tmp_path):
    settings = load(tmp_path, TEXT, **{"window.archive": True, "schedule.run_at": "09:00"})
    assert (settings.window.nights, settings.window.archive, settings.schedule.run_at) == (10, True, time(9))


def test_paths_start_from_the_files_folder(tmp_path):
    assert load(tmp_path, '[test_orbits]\nfile = "orbits.csv"').test_orbits.file == tmp_path / "orbits.csv"


def test_librdkafka_keys_work_with_or_without_quotes(tmp_path):
    settings = load(tmp_path, '[kafka.client]\nsasl.password = "hunter2"\n"sasl.username" = "me"')
    assert settings.kafka.client == {"sasl.password": "hunter2", "sasl.username": "me"}
    assert "hunter2" not in repr(settings) + settings.model_dump_json()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[window]\n\nnigths = 10", r"line 3: there is no setting window\.nigths\. Did you mean window\.nights\?"),
        ("[windw]\nnights = 10", r"line 1: .* Did you mean window\?"),
        ("nights = 10", r"Did you mean window\.nights\?"),
        ("[window]\nnights = 0", r"line 2: window\.nights is not valid: .* greater than or equal to 3"),
        ("[window]\nnights = 7.5", "line 2: window.nights is not valid"),
        ("[window]\nnights = 7\nnights = 8", "line 3: .*given twice"),
        ("[schedule]\ntick_seconds = 0,5", "line 2: .*decimal point"),
        ("[schedule]\ntick_seconds = nan", "line 2: .*finite"),
        ("[schedule]\nrun_at = 8", 'such as "08:00"'),
        ("[window]\narchive = True", "line 2: .*lower case"),
        ("window = 15", "window is a table"),
        ("[window]\nnights = 3\n[orbit]\nmin_nights = 4", "no orbit could be found"),
    ],
)
def test_mistakes_name_the_line_and_the_way_out(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


def test_the_settings_page_is_in_step_with_the_models():
    assert PAGE.read_text(encoding="utf-8") == render(), "run: python -m tests.settings_page"


def test_the_settings_shipped_for_compose_load():
    assert load_settings(PAGE.parents[1] / "ops/compose-settings.toml").kafka.bootstrap_servers == "kafka:19092"


def test_settings_copied_from_a_page_or_typed_in_capitals_are_the_same(tmp_path):
    plain, typed = tmp_path / "plain.toml", tmp_path / "typed.toml"
    plain.write_text('[search]\npopulation = "near-earth"\n[ades]\nsubmitter = "J. Mu\u00f1oz"\n', encoding="utf-8")
    text = '```toml\n[Search]\nPOPULATION\u00a0= "Near-Earth"\n[ades]\nsubmitter = "J.\u00a0Mun\u0303oz"\n```\n'
    typed.write_text(text, encoding="utf-16")
    assert load_settings(typed) == load_settings(plain)
    assert load_settings(typed, {"search.population": "default"}).search.population == "default"
