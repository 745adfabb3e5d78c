"""The steps of `export ades` that speak to the user: whose headers, which files, and what was held back."""

from pathlib import Path
from typing import Any

import pandas as pd

from thor_stream.astro.sites import site
from thor_stream.cli.graded import consumer_of, say
from thor_stream.cli.options import settings_from
from thor_stream.errors import InputError
from thor_stream.ingest.ades_header import AdesSettings
from thor_stream.ingest.consumer import Consumer, built_in_consumers, load_consumer
from thor_stream.output.mpc import senders, submission, writers
from thor_stream.output.mpc.senders import Sender
from thor_stream.output.mpc.submission import Batch, Selection, counted
from thor_stream.output.tables import atomic_file
from thor_stream.store.database import Store
from thor_stream.store.ledger import read_runs
from thor_stream.store.stream.streams import read_streams


def sender_for(
    store: Store, config: Path | None, streams: list[Consumer], chosen: Selection, only: list[str], **given: str | None
) -> Sender:
    """Holds back the rows of sites that were not asked for or are not described. With none described, it fails."""
    sites = [code for code in chosen.sites if code in [site(each).code for each in only]] if only else chosen.sites
    others = ", ".join(sorted(set(chosen.rows["observatory"]) - set(sites)))
    chosen.hold(~chosen.rows["observatory"].isin(sites), f"from {others}, not {', '.join(only)}")
    stored = map(Consumer.model_validate, read_streams(store))
    known = [*streams, consumer_of(store, None), *stored, *map(load_consumer, built_in_consumers())]
    settings = _given_settings(store, config) | {key: value for key, value in given.items() if value is not None}
    sender = senders.sender_of(settings, known, sites)
    lacking = ~chosen.rows["observatory"].isin(list(sender.headers))
    if missing := list(chosen.rows["observatory"][lacking].value_counts().index):
        if lacking.all():
            raise InputError(f"No telescope is described for {', '.join(missing)}. {senders.lines_to_paste(missing)}")
        why = f"from {', '.join(missing)}, where no telescope is described. {senders.lines_to_paste(missing)}\n\n"
        chosen.hold(lacking, why + "Then export again")
    return sender


def _given_settings(store: Store, config: Path | None) -> dict[str, Any]:
    """The keys under `[ades]` in --config or, if it has none, in the settings of the store's last run."""
    if config and (given := settings_from(config).ades.model_dump(exclude_unset=True)):
        return given
    recorded = [run["settings"].get("ades", {}) for run in read_runs(store, last=1)]
    return AdesSettings.model_validate(recorded[0] if recorded else {}).model_dump(exclude_defaults=True)


def write_batches(chosen: Selection, sender: Sender, forms: dict[Path, str]) -> dict[Path, pd.DataFrame]:
    """`forms` has the format of the main file, then of any for single positions. If one is refused, none is written."""
    rows = submission.with_discoveries(chosen.rows)
    planned: dict[Path, tuple[Batch, str]] = {}
    for (out, form), own in zip(forms.items(), (rows[~rows["single"]], rows[rows["single"]])):
        for number, batch in enumerate(submission.batches_of(own)):
            planned[writers.paths_beside(out)[batch.keyword] if number else out] = batch, form
    texts = {path: writers.submission_text(batch, sender, form) for path, (batch, form) in planned.items()}
    for path, (batch, form) in planned.items():
        with atomic_file(path) as file:
            file.write(texts[path])
        _tell_of_batch(path, batch, form, sender)
    for out in forms:
        if out not in planned:
            say(f"Nothing to submit, so {out} was not written.")
        # The standard has no empty batch, and an old one must not be sent as if it were new.
        for path in writers.paths_beside(out).values():
            if path not in planned and writers.is_submission(path):
                say(f"The batch that was in {path} is now {path.replace(path.with_name(f'{path.name}.previous'))}.")
    doubts = (
        doubt
        for batch, form in planned.values()
        for doubt in senders.doubts(sender, batch.rows["observatory"].unique(), form == "obs80")
    )
    for doubt in dict.fromkeys(doubts):
        say(doubt)
    return {path: batch.rows for path, (batch, _) in planned.items()}


def _tell_of_batch(path: Path, batch: Batch, form: str, sender: Sender) -> None:
    rows, objects = batch.rows, counted(batch.rows["orbit_id"].nunique(), "candidate")
    sites = ", ".join(code for code, _ in batch.by_site())
    say(f"Wrote {counted(len(rows), 'observation')} of {objects} to {path}, from {sites}.")
    if form != "obs80":
        say(f'  In the MPC\'s form, give your e-mail address, and as the acknowledgement: "{batch.acknowledgement}".')
    elif batch.keyword:
        say(f"  Its ACK line says {batch.keyword}. Send it on its own.")
    given = [code for code, header in sender.headers.items() if "" in header.bands]
    if bandless := (submission.has_mag(rows) & (rows["band"] == "") & ~rows["observatory"].isin(given)).sum():
        say(f'  Left out {counted(bandless, "magnitude")} with no band. Under [ades], bands."" = "V" would give one.')


def tell_of_the_rest(chosen: Selection, *, has_singles_file: bool) -> None:
    paired, singles = chosen.rows[~chosen.rows["single"]], chosen.rows[chosen.rows["single"]]
    if len(paired):
        say(
            "Candidates with the arc of 3 days, and the 4 nights or 3 within 15 days, that the MPC asks of an "
            f"identification: {submission.count_identifiable(paired):,}."
        )
    if len(singles) and not has_singles_file:
        objects = singles["orbit_id"].drop_duplicates()
        say(
            f"Held back {counted(len(singles), 'single-position night')} of {counted(len(objects), 'candidate')}, "
            f"{(~objects.isin(paired['orbit_id'])).sum():,} of which had nothing else to send. "
            "--singles-out FILE writes them, for approved submitters."
        )
    for phrase in chosen.phrases():
        say(f"Held back {phrase}.")
