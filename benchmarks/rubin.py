"""Benchmarks of Rubin's alerts, and of two surveys in one store.

decode      our decoder, with its cuts and stamps, against fastavro's whole records, on the real packets
throughput  broker to committed store, with full-size packets
stamps      replay's intake of full-size ZTF packets, with stamps and without
cone        a folder from make_rubin.py through a broker, with kills, against its replay and against `link`
joint       a simulation of both surveys: the share found of the objects that are findable only jointly

Full-size packets are real ones with each detection put in. They need the package lsst-alert-packet, for its schemas.
The broker is Apache Kafka: run `make .kafka` first.
"""

import argparse
import io
import json
import random
import sqlite3
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import closing, contextmanager
from importlib.metadata import distribution
from itertools import cycle, islice
from pathlib import Path

import fastavro
import numpy as np
import pandas as pd
import psutil

from thor_stream import link
from thor_stream.astro.dates import date_of
from thor_stream.ingest.consumer import load_consumer, load_consumers
from thor_stream.ingest.decoder import Decoder
from thor_stream.ingest.kafka.settings import KafkaSettings
from thor_stream.ingest.packets import Packet
from thor_stream.ingest.settings import IngestSettings
from thor_stream.ingest.surveys.packet_writer import write_tarballs
from thor_stream.linking.parallel import Threads
from thor_stream.service.intake import Intake
from thor_stream.service.publish import Publisher
from thor_stream.service.replay import replay
from thor_stream.service.settings import load_settings
from thor_stream.simulation.alerts import RUBIN, rubin_messages, rubin_source, write_rubin_schema
from thor_stream.simulation.score import score, score_jointly
from thor_stream.simulation.survey import Simulation, Survey, simulate
from thor_stream.store import orbits
from thor_stream.store.database import open_store, own_store
from thor_stream.store.stream import counts

TOP = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(TOP))

from tests.kafka.node import kafka_node  # noqa: E402

SHARED = TOP.parent / "shared"
REAL = SHARED / "data/rubin-packets"
FIRST_DETECTION = REAL / "wire/170239611403501631.message"  # An unknown mover's alerts are all like it.
TOPIC = "lsst-alerts-v11"
PARTITIONS = 3
WARM_UP = 100


def schema_folder():
    return Path(distribution("lsst-alert-packet").locate_file("lsst/alert/packet/schema"))


def rubin_stream():
    return load_consumers(["rubin"], str(schema_folder()))[0]


def schema_of(message):
    (path,) = schema_folder().glob("{}/{}/*.alert.avsc".format(*divmod(int.from_bytes(message[1:5]), 100)))
    return fastavro.schema.load_schema(str(path))


def full_messages(rows):
    template = FIRST_DETECTION.read_bytes()
    schema = schema_of(template)
    alert = fastavro.schemaless_reader(io.BytesIO(template[5:]), schema)
    alert["diaSource"].update(dict.fromkeys(rubin_stream().cuts.flags, False), isNegative=False)
    for row in rows.to_dict("records"):
        alert["diaSourceId"] = row["obs_id"]
        alert["diaSource"].update(rubin_source(row))
        message = io.BytesIO()
        message.write(template[:5])
        fastavro.schemaless_writer(message, schema, alert)
        yield row["obs_id"], message.getvalue()


def per_second(action, items):
    """By processor time, and the best of three, since other work on the machine can only slow it."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        action(items)
        seconds.append(time.process_time() - start)
    return round(len(items) / min(seconds))


def decode(arguments):
    wire = [(path.read_bytes(), None) for path in sorted((REAL / "wire").iterdir())]
    whole = {data: (schema_of(data), 5) for data, _ in wire}
    fink = []
    for path in sorted((REAL / "fink-avro").iterdir()):
        for block in fastavro.block_reader(io.BytesIO(path.read_bytes())):  # Each has one record.
            fink.append((block.bytes_.getvalue(), json.dumps(block.writer_schema).encode()))
            whole[fink[-1][0]] = (fastavro.parse_schema(block.writer_schema), 0)

    def with_fastavro(packets):
        for packet in packets:
            source = io.BytesIO(packet.data)
            schema, start = whole[packet.data]
            source.seek(start)
            fastavro.schemaless_reader(source, schema)

    figures = {}
    groups = {"all": wire + fink, "wire": wire, "fink": fink, "first_detection": [(FIRST_DETECTION.read_bytes(), None)]}
    for name, messages in groups.items():
        packets = [Packet("", data, key=key) for data, key in islice(cycle(messages), 1500)]
        theirs = per_second(with_fastavro, packets[:150])
        figures[name] = {"fastavro_per_second": theirs}
        for label, stamps in (("with_stamps", True), ("without", False)):
            decoder = Decoder(rubin_stream(), IngestSettings(stamps=stamps))
            assert len(decoder.decode(packets).alerts) == len(packets)
            ours = per_second(decoder.decode, packets)
            figures[name][label] = {"per_second": ours, "ratio": round(ours / theirs, 1)}
    return figures


def stamps(arguments):
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(SHARED / "tools"))
    from make_tarballs import packets

    rows = pd.read_parquet(SHARED / "data/ztf-month/detections.parquet")[: arguments.alerts]
    messages = [Packet("", data) for _, data in packets(rows, full=True)]
    figures = {}
    for label, keep in (("with_stamps", True), ("without", False)):
        with tempfile.TemporaryDirectory() as folder:
            with own_store(Path(folder, "store.sqlite"), "benchmark") as store:
                intake = Intake(store, load_consumer(), load_settings(None, {"ingest.stamps": keep}))
                intake.decoder.decode(messages[:WARM_UP])
                start, start_cpu = time.perf_counter(), time.process_time()
                for first in range(0, len(messages), 2000):
                    intake.add_packets(messages[first : first + 2000])
                seconds = {"per_second": time.perf_counter() - start, "per_cpu_second": time.process_time() - start_cpu}
            figures[label] = {name: round(len(messages) / taken) for name, taken in seconds.items()}
            figures[label]["store_bytes_each"] = store.path.stat().st_size // len(messages)
    return figures


def seen(path):
    """By plain SQL, since opening another release's store would upgrade it."""
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as store:
            return store.execute("SELECT total(alerts) FROM alert_counts").fetchone()[0]
    except sqlite3.Error:
        return 0


@contextmanager
def daemon(path, broker, *options, checkout=None):
    """Leaving the block kills it."""
    command = [sys.executable, "-m", "thor_stream", "serve", "--store", path, "--bootstrap-servers", broker.address]
    command += ["--consumer", "rubin", "--schemas", schema_folder(), "--workers", 1, *options]
    with subprocess.Popen([str(part) for part in command], stderr=subprocess.DEVNULL, cwd=checkout or TOP) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until_seen(path, alerts, process):
    while seen(path) < alerts:
        if process.poll() is not None:
            raise SystemExit("The daemon ended early.")
        time.sleep(0.05)


def publish(broker, messages, topic=TOPIC):
    """Return their mean size."""
    publisher, sizes = Publisher(KafkaSettings(bootstrap_servers=broker.address), PARTITIONS), []
    for _, message in messages:
        publisher.send(topic, message)
        sizes.append(len(message))
    publisher.flush()
    return round(np.mean(sizes))


def real_messages(count):
    """The real ones in turn, histories and all, each time under a new id of the same length."""

    def encoded(number):
        file = io.BytesIO()
        fastavro.schemaless_writer(file, "long", number)
        return file.getvalue()

    real = [(int(path.stem), path.read_bytes()) for path in sorted((REAL / "wire").iterdir())]
    for turn, (old, message) in enumerate(islice(cycle(real), count)):
        new = old + 1000 * turn
        yield new, message.replace(encoded(old), encoded(new))


def processor_seconds(process):
    """Of the daemon and its children."""
    family = psutil.Process(process.pid)
    return sum(sum(member.cpu_times()[:2]) for member in (family, *family.children(recursive=True)))


def fill_topics(broker, alerts):
    """Return each topic's number of alerts and their mean size."""
    survey = Survey({}, nights=(0,), sites=(RUBIN,), false_per_deg2=alerts / 128)
    rows = simulate(survey).detections
    topics = {"first_detections": full_messages(rows), "with_histories": real_messages(len(rows))}
    return {topic: (len(rows), publish(broker, messages, topic)) for topic, messages in topics.items()}


def rate(broker, topic, alerts, checkout=None):
    """The alerts wait at the broker, and the time runs from a third of the way, when all processes have started."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "store.sqlite")
        with daemon(path, broker, "--topic", topic, checkout=checkout) as process:
            wait_until_seen(path, alerts // 3, process)
            start, before, used = time.perf_counter(), seen(path), processor_seconds(process)
            wait_until_seen(path, alerts, process)
            seconds = {"per_second": time.perf_counter() - start, "per_cpu_second": processor_seconds(process) - used}
    return {key: round((alerts - before) / taken) for key, taken in seconds.items()}


def throughput(arguments):
    figures = {}
    with kafka_node(quick_start=False) as broker:
        for topic, (alerts, packet_bytes) in fill_topics(broker, arguments.alerts).items():
            figures[topic] = {"alerts": alerts, "packet_bytes": packet_bytes} | rate(broker, topic, alerts)
            if arguments.beside:
                figures[topic]["beside"] = rate(broker, topic, alerts, arguments.beside)
    return figures


def outcome(path):
    with open_store(path) as store:
        return orbits.read_orbits(store).to_csv(), orbits.read_linkages(store), counts.totals(store)


def write_plain_tarballs(rows, folder):
    """Compressing full-size packets would take longer than all the rest."""
    for mjd, own in rows.groupby(rows.mjd_utc.astype(int)):
        with tarfile.open(Path(folder, f"rubin_{date_of(mjd):%Y%m%d}.tar"), "w") as tarball:
            for obs_id, message in full_messages(own):
                member = tarfile.TarInfo(f"{obs_id}.avro")
                member.size = len(message)
                tarball.addfile(member, io.BytesIO(message))
    return sorted(Path(folder).glob("*.tar"))


def cone(arguments):
    table, labels = (pd.read_parquet(arguments.data / f"{name}.parquet") for name in ("detections", "labels"))
    east = ((table.ra_deg - table.ra_deg.median() + 180) % 360 - 180) * np.cos(np.radians(table.dec_deg))
    inside = np.hypot(east, table.dec_deg - table.dec_deg.median()) < arguments.radius
    table = table[inside].sort_values("mjd_utc")
    rows = table.assign(sigma_ra_arcsec=table.sigma_arcsec, sigma_dec_arcsec=table.sigma_arcsec)
    truth = Simulation(rows, labels.loc[rows.index].assign(obs_id=rows.obs_id, population=""), pd.DataFrame())
    with tempfile.TemporaryDirectory() as folder:
        served, replayed = Path(folder, "served.sqlite"), Path(folder, "replayed.sqlite")
        with kafka_node() as broker:
            publish(broker, full_messages(rows))
            for alerts in sorted(random.Random(0).sample(range(len(rows)), arguments.kills)):
                with daemon(served, broker) as process:
                    wait_until_seen(served, max(alerts, min(seen(served) + 1, len(rows))), process)
            with daemon(served, broker) as process:  # The last kill falls among the nightly runs.
                while not outcome(served)[1].size and process.poll() is None:
                    time.sleep(0.5)
            with daemon(served, broker, "--until-idle", 2) as process:
                status = process.wait()
        with own_store(replayed, "benchmark") as store:
            replay(write_plain_tarballs(rows, folder), store, rubin_stream(), load_settings(), Threads(1))
        (served_orbits, linkages, totals), (replayed_orbits, replayed_linkages, _) = outcome(served), outcome(replayed)
    scores = {"stream": score(truth, linkages), "link": score(truth, link(table, workers=1).linkages)}
    return {
        "alerts": len(rows),
        "kills": arguments.kills + 1,
        "exit_status": status,
        **totals,
        "equals_replay": served_orbits == replayed_orbits and linkages.equals(replayed_linkages),
    } | {name: {key: found[key] for key in ("findable", "completeness", "purity")} for name, found in scores.items()}


def joint(arguments):
    """The surveys take six nights in turn and miss a third of the detections."""
    populations = {"main-belt": 600, "trojan": 40, "centaur": 10, "trans-neptunian": 20}
    survey = Survey(
        populations,
        nights=(0, 2, 5, 7, 10, 12),
        sites=("I41", RUBIN),
        sigma_arcsec=0.07,
        detection_probability=0.65,
        false_per_deg2=10,
        seed=arguments.seed,
    )
    simulation = simulate(survey)
    rows = simulation.detections
    with tempfile.TemporaryDirectory() as folder, own_store(Path(folder, "store.sqlite"), "benchmark") as store:
        write_rubin_schema(Path(folder))
        tarballs = write_tarballs(rows[rows.observatory != RUBIN], folder)
        tarballs += write_tarballs(rows[rows.observatory == RUBIN], folder, "rubin", rubin_messages)
        replay(tarballs, store, load_consumers(["ztf-public", "rubin"], folder), load_settings(), Threads(1))
        linkages = orbits.read_linkages(store)
    jointly, overall = score_jointly(simulation, linkages), score(simulation, linkages)
    share = round(jointly["found"] / jointly["findable"], 4)
    return {"alerts": len(rows), "only_jointly": jointly | {"share": share}} | {
        key: overall[key] for key in ("findable", "completeness", "purity", "false")
    }


if __name__ == "__main__":
    benchmarks = {function.__name__: function for function in (decode, throughput, stamps, cone, joint)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--alerts", type=int, default=24_000, help="for throughput and stamps")
    parser.add_argument("--beside", type=Path, help="for throughput: another checkout, to time in the same run")
    parser.add_argument("--data", type=Path, help="for cone: a folder from make_rubin.py")
    parser.add_argument("--radius", type=float, default=1.2, help="for cone: degrees from its centre to keep")
    parser.add_argument("--kills", type=int, default=3, help="for cone: while alerts arrive")
    parser.add_argument("--seed", type=int, default=1, help="for joint")
    arguments = parser.parse_args()
    print(json.dumps(benchmarks[arguments.benchmark](arguments), indent=2))
