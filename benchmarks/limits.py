"""What `link` spends to refuse files that would expand to gigabytes, and what `sweep` spends on 3,000 small files.

python benchmarks/limits.py
"""

import gzip
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from multiprocessing import Process
from pathlib import Path

CSV = b"mjd,ra,dec,stn\n59107.2,1,2,I41\n"
VOTABLE = b'<VOTABLE><RESOURCE><TABLE><FIELD name="ra" datatype="char" arraysize="*"/><DATA><TABLEDATA><TR><TD>'
ENDLESS = {
    "line": (b"", b"a"),
    "comments": (CSV, b"#\n"),
    "json_text": (b'[{"ra": "', b"a"),
    "json_objects": (b'{"ra": [', b"{},"),
    "xml_attribute": (b"<ades><optical ra='", b"1"),
    "votable": (VOTABLE, b"1"),
}
SMALL_FILES = 3000


def write_files(folder):
    """gzip's lowest level stays under the limit on expansion, so each file has to meet another."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    for name, (start, filler) in ENDLESS.items():
        (folder / name).write_bytes(gzip.compress(start) + gzip.compress(filler * (2**20 // len(filler)), 1) * 4000)
    member = tarfile.TarInfo("huge.avro")
    member.size = 4000 * 2**20
    (folder / "member.tar.gz").write_bytes(gzip.compress(member.tobuf()) + gzip.compress(bytes(2**20)) * 4000)
    band = pa.DictionaryArray.from_arrays(np.zeros(10_000, np.int32), ["r" * 2_000_000])
    columns = {"mjd": [59107.2] * 10_000, "ra": [1.0] * 10_000, "dec": [2.0] * 10_000, "band": band}
    pq.write_table(pa.table(columns), folder / "parquet", store_schema=False)
    (folder / "small").mkdir()
    for number, places in enumerate(np.random.default_rng(0).uniform(0, 60, (SMALL_FILES, 5, 2))):
        mjd = 59100.2 + number // 1000 + number % 1000 / 5000
        rows = "".join(f"{row},{mjd:.6f},{ra:.6f},{dec:.6f},I41\n" for row, (ra, dec) in enumerate(places, start=1))
        (folder / "small" / f"{number}.csv").write_text(f"obs_id,mjd,ra,dec,stn\n{rows}")


def measure(name, *arguments):
    command = [sys.executable, "-m", "thor_stream", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        said = process.stderr.read()
        usage = os.wait4(process.pid, 0)[2]
    figures = {"cpu_seconds": round(usage.ru_utime + usage.ru_stime, 1), "peak_mb": usage.ru_maxrss // 1024}
    print(json.dumps({"file": name, **figures, "over_limit": "over the limit" in said}), flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as place:
        folder = Path(place)
        writer = Process(target=write_files, args=[folder])  # A child's peak memory starts from this process's.
        writer.start()
        writer.join()
        for name in (*ENDLESS, "parquet"):
            measure(name, "link", folder / name, "--out", folder / "out")
        measure("tar member", "replay", folder / "member.tar.gz", "--store", folder / "replayed.sqlite")
        measure(f"{SMALL_FILES} small files", "sweep", folder / "small", "--store", folder / "swept.sqlite")
