import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile

import pandas as pd
import pyarrow as pa
import pytest

from gpts.errors import InputError
from gpts.io import expanding, parquet, read

TEXT = b"t,v\n" + b"1,5\n" * 50_000


def zipped(data, *others):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("data", *others):
            archive.writestr(name, data)
    return packed.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": lambda data: b"".join(bz2.compress(data[i : i + 50_000]) for i in range(0, len(data), 50_000)),
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "zip": zipped,
}


@pytest.mark.parametrize("name", PACKERS)
def test_the_limit_on_the_expanded_size(name, monkeypatch):
    packed = PACKERS[name](TEXT)
    monkeypatch.setattr(expanding, "MAX_BYTES", len(TEXT))
    assert expanding.expand(packed) == TEXT
    monkeypatch.setattr(expanding, "MAX_BYTES", len(TEXT) - 1)
    with pytest.raises(InputError, match="expands to more than"):
        read(io.BytesIO(packed))
    monkeypatch.setattr(expanding, "MAX_RATIO", len(TEXT) // len(packed) + 1)
    assert expanding.expand(packed) == TEXT


def test_a_workbook_has_the_same_limit(monkeypatch):
    pytest.importorskip("openpyxl")
    monkeypatch.setattr(expanding, "MAX_BYTES", len(TEXT))
    with pytest.raises(InputError, match="expands to more than"):
        read(io.BytesIO(zipped(TEXT, "[Content_Types].xml")))


def test_parquet_is_measured_before_it_is_read(monkeypatch, tmp_path):
    pd.DataFrame({"t": range(100), "v": 1.0}).to_parquet(path := tmp_path / "a.parquet")
    monkeypatch.setattr(parquet, "MAX_CELLS", 199)
    for source in (path, io.BytesIO(path.read_bytes())):
        with pytest.raises(InputError, match="more than 199 cells"):
            read(source)


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_member_that_understates_its_size_is_not_expanded(method):
    def packed(content, stated):
        with zipfile.ZipFile(saved := io.BytesIO(), "w", method) as archive:
            archive.writestr("data", content)
            archive.getinfo("data").file_size = stated
        return saved.getvalue()

    assert expanding.expand(packed(TEXT, len(TEXT))) == TEXT
    lying = packed(bytes(24 << 20), 100)
    tracemalloc.start()
    with pytest.raises(InputError, match="damaged"):
        expanding.expand(lying)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 << 20
