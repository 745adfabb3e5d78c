"""How well, and how quickly, leads are judged. Each part prints one JSON object.

    python benchmarks/leads.py one-night | real | tracklets
    python benchmarks/leads.py calibration rubin-cone | cost rubin-window --nights 4
    python benchmarks/leads.py latency rubin-window

`tracklets` needs the extra `benchmarks`, for digest2. `latency` needs what `make test-kafka` needs.
"""

import argparse
import io
import json
import sys
import tempfile
import threading
import time
from pathlib import Path

import fastavro
import numpy as np
import pandas as pd
import sets

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.commands_in_process import command
from thor_stream.astro.bands import v_minus_band
from thor_stream.astro.ephemeris import sky_positions
from thor_stream.astro.frames import directions
from thor_stream.astro.sites import night_of, site
from thor_stream.columns import STATE_COLUMNS
from thor_stream.ingest.tables.load import read_detections
from thor_stream.linking.parallel import Threads
from thor_stream.service.leads.tables import find_leads
from thor_stream.service.settings import Settings
from thor_stream.store import ledger
from thor_stream.store.database import open_store

ARCS = sets.SHARED / "data/short-arcs"
STRUCK_MJD_UTC = {"2008TC3": 54746 + (2 + 46 / 60) / 24, "2018LA": 58271 + (16 + 44 / 60) / 24}
RUBIN_ALERTS_PER_SECOND = 300  # ten million a night


def labelled(found, labels):
    """The leads, with the label and population of those that are one object."""
    members = found.linkages[["lead_id", "obs_id"]].merge(labels, how="left").fillna({"label": ""}).groupby("lead_id")
    label = members["label"].first().where(members["label"].nunique() == 1, "")
    return found.leads.join(label, on="lead_id").join(members["population"].first(), on="lead_id")


def one_night(_):
    objects = pd.read_csv(ARCS / "one-night.truth-objects.csv")
    labels = pd.read_csv(ARCS / "one-night.truth.csv").merge(objects[["label"]].assign(population=objects["kind"]))
    found = find_leads(read_detections(ARCS / "one-night.csv").detections, Settings(), samples=200)
    leads = objects.merge(labelled(found, labels)[["label", "lead_id", "p_impact"]], how="left")
    inside = {}
    for lead in leads.dropna(subset=["ra_deg", "lead_id"]).itertuples():
        own = found.samples[found.samples["lead_id"] == lead.lead_id]
        cloud = directions(*sky_positions(own[list(STATE_COLUMNS)], own["mjd_tdb"], lead.mjd_utc, "I41"))
        apart = np.linalg.norm([*cloud, directions(lead.ra_deg, lead.dec_deg)] - np.nanmedian(cloud, axis=0), axis=1)
        inside.setdefault(lead.kind, []).append(apart[-1] <= np.nanquantile(apart[:-1], 0.9))
    by_kind = leads.fillna({"p_impact": 0}).groupby("kind")["p_impact"]
    return {
        "p_impact_of_0.1": by_kind.agg(lambda p: (p >= 0.1).mean()).to_dict(),
        "p_impact_of_0.01": by_kind.agg(lambda p: (p >= 0.01).mean()).to_dict(),
        "inside_central_90": {kind: np.mean(each) for kind, each in inside.items()}
        | {"all": np.concatenate(list(inside.values())).mean()},
    }


def real(_):
    figures = {}
    for path in sorted((ARCS / "real").glob("*.obs")):
        rows = read_detections(path).detections
        arcs = pd.concat([rows[:8], rows], ignore_index=True)
        leads = find_leads(arcs, Settings(), names=np.where(arcs.index < len(rows[:8]), "first", "whole")).leads
        figures[path.stem] = {"first_8": leads["p_impact"][0], "whole": leads["p_impact"][1]}
        if path.stem in STRUCK_MJD_UTC:
            figures[path.stem]["minutes_off"] = (leads["impact_mjd_utc"][1] - STRUCK_MJD_UTC[path.stem]) * 1440
    return figures


def tracklets(arguments):
    """Each on one core, in this process, from the table in memory. digest2 gets a sample."""
    rows = read_detections(ARCS / "tracklets.csv.gz", named=True).detections
    find_leads(rows[:2], Settings(), names=rows["name"][:2])
    start = time.perf_counter()
    leads = find_leads(rows, Settings(), names=rows["name"], runner=Threads(1)).leads
    ours = (time.perf_counter() - start) / len(leads)
    truth = pd.read_csv(ARCS / "tracklets.truth.csv.gz").merge(leads, left_on="trkSub", right_on="lead_id")
    near, others = truth[truth["near_earth"]], truth[~truth["near_earth"]].fillna({"p_near_earth": 0})
    recalled = int((near["digest2"] >= 65).sum())
    cut = near["p_near_earth"].fillna(0).nlargest(recalled).min()
    theirs = digest2_seconds(rows[rows["name"].isin(leads["lead_id"].sample(arguments.sample, random_state=0))])
    alarms = {"ours": int((others["p_near_earth"] >= cut).sum()), "digest2": int((others["digest2"] >= 65).sum())}
    return {"recalled": recalled, "false_alarms": alarms, "ms_each": {"ours": ours * 1e3, "digest2": theirs * 1e3}}


def digest2_seconds(rows):
    from digest2 import Digest2, Observation

    rows = rows.assign(v_mag=rows["mag"] + v_minus_band(rows["band"]))
    places = map(site, rows["observatory"].unique())
    lines = (
        f"{s.code} {s.longitude_deg % 360:9.5f}{s.rho_cos_latitude:8.6f}{s.rho_sin_latitude:+9.6f}x\n" for s in places
    )
    arcs = [
        [Observation(r.mjd_utc, r.ra_deg, r.dec_deg, mag=r.v_mag, obscode=r.observatory) for r in own.itertuples()]
        for _, own in rows.sort_values("mjd_utc").groupby("name")
    ]
    with tempfile.NamedTemporaryFile("w") as sites:
        sites.writelines(["Code  Long.   cos      sin    Name\n", *lines])
        sites.flush()
        with Digest2(obscodes_path=sites.name) as scorer:
            start = time.perf_counter()
            for arc in arcs:
                scorer.classify_tracklet(arc)
            return (time.perf_counter() - start) / len(arcs)


def tenths(chances, truths):
    table = pd.DataFrame({"leads": 1, "said": chances, "were": truths}).groupby((chances * 10).clip(upper=9) // 1)
    table = table.agg({"leads": "sum", "said": "mean", "were": "mean"}).query("leads >= 50")
    return {"worst": (table["said"] - table["were"]).abs().max(), "tenths": table.round(2).to_numpy().tolist()}


def calibration(arguments):
    folder = sets.find(arguments.set, arguments.made_in)
    rows = read_detections(folder / "detections.parquet").detections
    labels = pd.read_parquet(folder / "labels.parquet").assign(obs_id=rows["obs_id"])
    found = find_leads(rows, Settings())
    unknown = found.linkages["obs_id"].isin(labels["obs_id"][labels["origin"] == "unlabelled"])
    leads = labelled(found, labels).dropna(subset="p_near_earth")
    leads = leads[~leads["lead_id"].isin(found.linkages["lead_id"][unknown])]
    is_real = leads["label"] != ""
    is_near = is_real & (leads["population"] == "near-earth")
    near = labels[labels["population"] == "near-earth"].merge(rows[["obs_id", "mjd_utc", "observatory"]])
    linked = near["label"][near["obs_id"].isin(found.linked_ids)].value_counts().loc[lambda n: n >= 5].index
    paired = near[near.assign(night=night_of(near["mjd_utc"], near["observatory"])).duplicated(["label", "night"])]
    chosen = leads["p_real"] * leads["p_near_earth"] >= 0.5
    return {
        "p_real": tenths(leads["p_real"], is_real),
        "p_near_earth": tenths(leads["p_near_earth"][is_real], is_near[is_real]),
        "chosen": int(chosen.sum()),
        "near_earth_share_of_chosen": is_near[chosen].mean(),
        "near_earth_linked": len(linked),
        "near_earth_unlinked_with_a_pair": len(set(paired["label"]) - set(linked)),
        "near_earth_added": len(set(leads["label"][chosen & is_near]) - set(linked)),
    }


def first_nights(arguments, count):
    rows = pd.read_parquet(sets.find(arguments.set, arguments.made_in) / "detections.parquet")
    nights = night_of(rows["mjd_utc"], rows["observatory"])
    return [rows[nights == night] for night in np.unique(nights)[:count]]


def cost(arguments):
    """Seconds of each night of a sweep, from its ledger."""
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(first_nights(arguments, arguments.nights)).to_parquet(table := Path(folder, "nights.parquet"))
        command("sweep", table, "--store", path := Path(folder, "store.sqlite"))
        with open_store(path) as store:
            runs = ledger.read_runs(store)
    names = ("total", "leads", "leads_commit")
    return [
        {n: round(run["seconds"].get(n, np.nan), 2) for n in names} | {n: run["counts"][n] for n in ("fresh", "leads")}
        for run in runs
    ]


def latency(arguments):
    """From sending a lead's newest alert until its event is read, while the night before is being linked."""
    from confluent_kafka import TopicPartition

    from tests.kafka.node import kafka_node
    from tests.running import status
    from tests.serving import client, serve
    from thor_stream.ingest.consumer import load_consumer
    from thor_stream.ingest.kafka.settings import KafkaSettings
    from thor_stream.ingest.tables.load import normalise_detections
    from thor_stream.service.intake import Intake
    from thor_stream.service.publish import Publisher
    from thor_stream.simulation.alerts import rubin_messages, write_rubin_schema
    from thor_stream.simulation.survey import Survey, simulate

    *before, tonight = (normalise_detections(rows).detections for rows in first_nights(arguments, arguments.nights))
    count = round(arguments.seconds * RUBIN_ALERTS_PER_SECOND)
    tonight = tonight.sort_values("mjd_utc")
    # Bright near-Earth objects, away from the survey's fields, whose second alerts are spread through those sent.
    sky = Survey({"near-earth": 200}, width_deg=60, first_night=int(night_of(tonight["mjd_utc"].iloc[0], "X05")))
    added = simulate(Survey(**vars(sky) | {"nights": [0], "sites": ["X05"], "centre_deg": (20.0, -60.0)})).detections
    firsts, seconds = (rows for _, rows in added.groupby("mjd_utc"))
    order = np.argsort(np.append(np.linspace(0, 1, count), np.linspace(0.05, 1, len(seconds))), kind="stable")
    messages = list(rubin_messages(pd.concat([firsts, pd.concat([tonight[-count:], seconds]).iloc[order]])))

    with tempfile.TemporaryDirectory() as folder, kafka_node() as broker:
        path, sent_at, delays, linking = Path(folder, "store.sqlite"), {}, {}, []
        write_rubin_schema(Path(folder))
        with open_store(path, create=True) as store:
            Intake(store, load_consumer("rubin"), Settings()).add_detections(pd.concat([*before, tonight[:-count]]))
            store.set_meta("leads_judged_through", sum(map(len, before)) + len(tonight) - count)
        for topic in ("alerts", "events"):
            broker.create(topic)
        options = ("--consumer", "rubin", "--schemas", folder, "--topic", "alerts", "--events-topic", "events")
        publisher, reader = Publisher(KafkaSettings(bootstrap_servers=broker.address)), client(broker)
        reader.assign([TopicPartition("events", 0, 0)])

        def send():
            start = time.monotonic()
            for number, (obs_id, message) in enumerate(messages):
                time.sleep(max(start + number / RUBIN_ALERTS_PER_SECOND - time.monotonic(), 0))
                sent_at[str(obs_id)] = time.monotonic()
                publisher.send("alerts", message)
            publisher.flush()

        with serve(path, broker, *options, "--workers", 2, settle=5) as running:
            running.wait_for_line(": linking")
            (sender := threading.Thread(target=send)).start()
            quiet_at = np.inf
            while time.monotonic() < quiet_at:
                for message in (each for each in reader.consume(1000, 0.2) if not each.error()):
                    (event,) = fastavro.reader(io.BytesIO(message.value()))
                    if event["kind"] == "lead" and (times := [sent_at[k] for k in event["obs_ids"] if k in sent_at]):
                        delays.setdefault(event["lead_id"], time.monotonic() - max(times))
                with open_store(path) as store:
                    linking.append(store.get_meta("daemon")["running"])
                    is_judged = store.get_meta("leads_judged_through") >= sum(map(len, before)) + len(tonight)
                if is_judged and not sender.is_alive():
                    quiet_at = min(quiet_at, time.monotonic() + 8)
            runs = status(path)["runs"]
        reader.close()
    seconds = dict(zip(("median", "99%", "most"), np.quantile(list(delays.values()), [0.5, 0.99, 1]).round(1)))
    return {
        "alerts": len(messages),
        "events": len(delays),
        "share_of_time_linking": np.mean(linking),
        "runs": runs,
    } | seconds


if __name__ == "__main__":
    parts = {part.__name__.replace("_", "-"): part for part in (one_night, real, tracklets, calibration, cost, latency)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("set", nargs="?", default="rubin-cone")
    parser.add_argument("--made-in", type=Path, default=Path(tempfile.gettempdir(), "thor-stream-sets"))
    parser.add_argument("--nights", type=int, default=4)
    parser.add_argument("--sample", type=int, default=300, help="tracklets for digest2")
    parser.add_argument("--seconds", type=float, default=60, help="for which alerts are sent")
    options = parser.parse_args()
    print(json.dumps(parts[options.part](options), default=float))
