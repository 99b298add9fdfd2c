"""What exceeds a limit is refused before it takes memory."""

import gzip
import subprocess
import sys
import zipfile

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gpts

CAPPED = """
import re, resource, sys, openpyxl, pandas, gpts
from gpts.cli import main

model, times = gpts.Forecaster.load("model.gpts"), pandas.date_range("2021", periods=3_000_000, freq="s")
gpts.read("years.csv"), gpts.read("years.parquet")  # starts Arrow's threads
used = int(re.search(r"VmData:\\s+(\\d+)", open("/proc/self/status").read())[1]) << 10
resource.setrlimit(resource.RLIMIT_DATA, (used + (150 << 20),) * 2)
for command in sys.argv[1:]:
    main([*command.split(), "-o", "out.csv", "-q"])
for ask in (lambda: model.sample(2000, 10_000), lambda: model.predict(at=times)):
    try:
        ask()
    except gpts.InputError as error:
        print(error, file=sys.stderr)
print(len(gpts.read("far.xlsx")))
"""
QUANTILES = " ".join(str(i / 1000) for i in range(1, 1000))
REFUSALS = {
    **{f"forecast large.{kind} -H 2": "expands to more than" for kind in ("gz", "zst", "zip", "parquet")},
    "forecast large.parquet -H 2 --stream": "expands to more than",
    "predict large.gpts -H 2": "the limit for its series and rows",
    f"forecast years.csv -H 10000 --quantiles {QUANTILES}": "600,000,000 cells",
    "backtest years.csv -H 2 --windows 1000000": "600,000,000 cells",
    "forecast years.csv -H 2 --freq min --aggregate sum": "the limit is 200,000,000",
}


@pytest.mark.skipif(sys.platform != "linux", reason="RLIMIT_DATA covers all allocations on Linux only")
def test_limits_hold_under_a_cap_on_memory(tmp_path, monkeypatch):
    openpyxl = pytest.importorskip("openpyxl")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # each thread's stack counts against the cap
    keys = [range(100), pd.date_range("2000", periods=20, freq="YS")]
    years = pd.Series(
        1.5, pd.MultiIndex.from_product(keys, names=["unique_id", "ds"]), name="y"
    ).reset_index()
    years.to_csv("years.csv", index=False)
    years.to_parquet("years.parquet")
    model, chunk = gpts.Forecaster("paper").fit(years), b"1,5\n" * (1 << 21)
    model.save("model.gpts")
    model.save("large.gpts")
    (tmp_path / "large.gz").write_bytes(gzip.compress(chunk) * 200)
    (tmp_path / "large.zst").write_bytes(pa.compress(chunk, "zstd", asbytes=True) * 200)
    for name in ("large.zip", "large.gpts"):
        with zipfile.ZipFile(name, "a", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("fit/more.npy", chunk)
            archive.getinfo("fit/more.npy").file_size = 2**31 - 1
    table = pa.table({"text": [chunk]})
    with pq.ParquetWriter(
        "large.parquet", table.schema, compression="zstd", use_dictionary=False, write_statistics=False
    ) as writer:
        for _ in range(130):
            writer.write_table(table)
    book = openpyxl.Workbook()
    for row in [("Year", "Sales"), *((2000 + i, 1.5) for i in range(8))]:
        book.active.append(row)
    book.active["XFD1048576"] = "a note"
    book.save("far.xlsx")

    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *REFUSALS], capture_output=True, text=True, check=False
    )
    expected = [*REFUSALS.values(), "600,000,000 cells", "600,000,000 cells"]
    said = done.stderr.splitlines()
    assert len(said) == len(expected) and all(map(str.__contains__, said, expected)), done.stderr
    assert done.stdout == "8\n"
