import bz2
import gzip
import io
import logging
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from gpts.errors import InputError
from gpts.io import find_roles, read, read_keyed

JAN, FEB, MAR = pd.date_range("2020-01-01", periods=3, freq="MS")
LONG = "unique_id,ds,y\n007,2020-01,1.5\n007,2020-02,\n007,2020-03,1234.25\nCafé,2020-01,-4\nCafé,2020-02,5\n"
ROWS = [("007", JAN, 1.5), ("007", FEB, None), ("007", MAR, 1234.25), ("Café", JAN, -4), ("Café", FEB, 5)]


def rows(frame):
    return [tuple(None if pd.isna(cell) else cell for cell in row) for row in frame.itertuples(index=False)]


def parse(content, reader=read, **options):
    return rows(reader(io.BytesIO(content.encode() if isinstance(content, str) else content), **options))


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data.csv", data)
    return buffer.getvalue()


def each_line(change):
    return "".join(change(i, line) + "\n" for i, line in enumerate(LONG.splitlines()))


SAME = {
    **{code: LONG.encode(code) for code in ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]},
    **{f.__module__: f(LONG.encode()) for f in [gzip.compress, bz2.compress, lzma.compress]},
    "zip": zipped(LONG),
    "zstd": pa.compress(LONG.encode(), "zstd", asbytes=True),
    **{f"separator {sep!r}": LONG.replace(",", sep) for sep in ["\t", ";", "|", ", ", " ; "]},
    **{f"line end {end!r}": LONG.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n", "\n\n", ",\n"]},
    "spaces": LONG.replace(",\n", ",NA\n").replace(",", "   "),
    "quoted": each_line(lambda _, line: '"' + line.replace(",", '", "') + '"'),
    "declared separator": "sep=;\n" + LONG.replace(",", ";"),
    "decimal comma": LONG.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "thousands": LONG.replace("1234.25", '"1,234.25"'),
    "spaced thousands": LONG.replace("1234.25", "1\u202f234.25"),
    "money": LONG.replace("1234.25", "$1'234.25").replace("-4", "($4.00)"),
    "minus sign": LONG.replace("-4", "−4"),
    "marker": LONG.replace(",\n", ",#N/A\n"),
    "short row": LONG.replace(",\n", "\n"),
    "capitals": LONG.replace("unique_id,ds,y", "Unique ID,DS,Y"),
    "own names": LONG.replace("unique_id,ds,y", "Filiale,Monat,Umsatz"),
    "no header": LONG.partition("\n")[2],
    "titles": 'Sales, by shop, by month, net\n"Two\nlines"\nUpdated,2024\n,,\n\n' + LONG,
    "units": LONG.replace("y\n", "y\n,month,kg\n"),
    "footers": LONG + "Total,,1236.75\n\nSource: ledger, pages 1, 2, 3\nPrinted on,2024-05-06\n",
    "comment and second header": LONG.replace("Café,2020-01", "# next\nunique_id,ds,y\nCafé,2020-01"),
    "stray columns": each_line(lambda i, line: line + (f",{i},n{i},2024-01-01" if i else ",price,note,seen")),
    "pandas index": each_line(lambda i, line: f"{i - 1 if i else ''},{line}"),
    "R row names": each_line(lambda i, line: f'"{i}",{line}' if i else line),
    "detached accent": LONG.replace("Café", "Cafe\u0301", 1),
}


@pytest.mark.parametrize("name", SAME)
def test_ways_to_save_one_table(name):
    assert parse(SAME[name]) == ROWS


LAYOUTS = [
    ("id,date,v\n1,2020-01,5\n2,2020-02,6\n3,2020-03,7", [("v", JAN, 5), ("v", FEB, 6), ("v", MAR, 7)]),
    ("sensor,date,v\na,2020-01,5\nb,2020-02,6\na,2020-03,7", [("a", JAN, 5), ("b", FEB, 6), ("a", MAR, 7)]),
    ("id,t,v\n1,1,5\n1,2,6\n1,3,4\nTotal,1,7", [("1", 1, 5), ("1", 2, 6), ("1", 3, 4), ("Total", 1, 7)]),
    ("Month,Sales\n2020-01,1\n2020-02,2", [("Sales", JAN, 1), ("Sales", FEB, 2)]),
    ("ds,y,cap\n2020-01,1,9\n2020-02,2,9", [("y", JAN, 1), ("y", FEB, 2)]),
    ("date,v,note\n2020-01,1,ok\n2020-02,2,ok", [("v", JAN, 1), ("v", FEB, 2)]),
    ("ticker,date,v\nA,2020-01,1\nA,2020-02,2", [("A", JAN, 1), ("A", FEB, 2)]),
    (
        "date,007,7\n2020-01,1,\n2020-02,2,4",
        [("007", JAN, 1), ("007", FEB, 2), ("7", JAN, None), ("7", FEB, 4)],
    ),
    (",2001,2002\n2020-01-01,1,2", [("2001", JAN, 1), ("2002", JAN, 2)]),
    ("ds,x,y,z\n2020-01,1,2,3", [("x", JAN, 1), ("y", JAN, 2), ("z", JAN, 3)]),
    ("t,a1,a2\n1,5,7\n2,6,8", [("a1", 1, 5), ("a1", 2, 6), ("a2", 1, 7), ("a2", 2, 8)]),
    (
        "shop,Jan 2020,Feb 2020\nNA,1,2\nb,,",
        [("NA", JAN, 1), ("NA", FEB, 2), ("b", JAN, None), ("b", FEB, None)],
    ),
    ("sku,202001,202002,Total\n01,1,2,3", [("01", JAN, 1), ("01", FEB, 2)]),
    ("V1,V2,V3,V4\na,1,,3\nb,4,,\nc,5", [("a", 1, 1), ("a", 2, None), ("a", 3, 3), ("b", 1, 4), ("c", 1, 5)]),
    ("id,dept,d_8,d_9\na,x,1,2\nb,x,3,4", [("a", 8, 1), ("a", 9, 2), ("b", 8, 3), ("b", 9, 4)]),
    ("a,5,3\nb,9,2,7", [("a", 1, 5), ("a", 2, 3), ("b", 1, 9), ("b", 2, 2), ("b", 3, 7)]),
    ("a,1,5\na,2,6\na,3,4\nb,1,7\nb,2,9", [("a", 1, 5), ("a", 2, 6), ("a", 3, 4), ("b", 1, 7), ("b", 2, 9)]),
    ("sales\n1,5\n2,5", [("sales", 1, 1.5), ("sales", 2, 2.5)]),
    ("sales\n1\n\n3\n\n", [("sales", 1, 1), ("sales", 2, None), ("sales", 3, 3)]),
    ("4\n5\n", [("column1", 1, 4), ("column1", 2, 5)]),
    ("Year,Month,v\n2020,1,5\n2020,2,6", [("v", JAN, 5), ("v", FEB, 6)]),
    ("Year,Month,v\n2020,January,5\n2020,February,6", [("v", JAN, 5), ("v", FEB, 6)]),
    ("Year,Quarter,v\n2019,Q4,5\n2020,Q1,6", [("v", pd.Timestamp("2019-10"), 5), ("v", JAN, 6)]),
    ("Year,Jan,Feb,Mar\n2020,1,2,3", [("y", JAN, 1), ("y", FEB, 2), ("y", MAR, 3)]),
    ("date,hour,v\n2020-01-31,23,5\n2020-01-31,24,6", [("v", FEB - pd.Timedelta("1h"), 5), ("v", FEB, 6)]),
    ("date,v\n43831,5\n43862,6", [("v", JAN, 5), ("v", FEB, 6)]),
    (
        "date,store,item,sales\n2020-01,1,1,5\n2020-01,1,2,6\n2020-01,2,1,7",
        [("1/1", JAN, 5), ("1/2", JAN, 6), ("2/1", JAN, 7)],
    ),
    (
        '"Data Source","WDI",\n\n"Last Updated Date","2024-06-28",\n\n'
        '"Country Name","Country Code","Indicator Name","2019","2020",\n'
        '"Aruba","ABW","GDP","","",\n"Chad","TCD","GDP","1","2",\n',
        [
            (c, pd.Timestamp(t), v)
            for c, t, v in zip(
                ["ABW"] * 2 + ["TCD"] * 2, ["2019", "2020"] * 2, [None, None, 1, 2], strict=True
            )
        ],
    ),
]


@pytest.mark.parametrize(("text", "expected"), LAYOUTS)
def test_layouts_are_found(text, expected):
    assert parse(text) == expected


@pytest.mark.parametrize(
    ("text", "message", "options", "first"),
    [
        ("id,ds,a,b\nx,1,2,3", r"target_col= \(--target-col\).*'a', 'b'", {"target_col": "B"}, ("x", 1, 3)),
        ("from,to,v\n2020-01,2020-02,1", r"time_col= \(--time-col\)", {"time_col": "to"}, ("v", FEB, 1)),
        ("ds,k,v\n1,7,2\n1,8,3", r"id_col= \(--id-col\)", {"id_col": "k"}, ("7", 1, 2)),
        ("ds,k,v\n1,a,2\n2,a,2\n3,b,2\n4,b,2", "may tell series apart", {"layout": "single"}, ("v", 1, 2)),
        ("a,b\n5,1\n2,8", r"layout= \(--layout\)", {"layout": "wide"}, ("a", 1, 5)),
        ("ds;y\n1;1.234\n2;987", r"row 2.*--decimal", {"decimal": ","}, ("y", 1, 1234)),
        ("ds,y\n01/02/2020,1\n01/03/2020,2", "--dayfirst", {"dayfirst": True}, ("y", FEB, 1)),
        (
            "id,ds,y\nМосква,1,2".encode("cp1251"),
            "row 2.*--encoding",
            {"encoding": "cp1251"},
            ("Москва", 1, 2),
        ),
        ("ds^y\n1^2", "--sep", {"sep": "^"}, ("y", 1, 2)),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(text, message, options, first):
    with pytest.raises(InputError, match=message):
        parse(text)
    assert parse(text, **options)[0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\n" + LONG.replace("-4", "four"), "series 'Café', row 7, column 'y': 'four'"),
        (LONG.replace("1.5", "oops"), "series '007', row 2, column 'y': 'oops'"),
        (LONG.replace(",5", ",-inf"), "series 'Café', row 6, column 'y': '-inf'"),
        (LONG.replace("-4", "1e999"), "row 5.*'1e999'"),
        (LONG.replace("-4", '"4,5"'), "row 5.*'4,5' is not a number with the decimal mark"),
        (LONG.replace("1234", "1,234"), "row 4 has more cells than the header"),
        (LONG.replace("Café,2020-02", "Café,later"), "row 6.*'later' is not a date"),
        (LONG.replace("Café,2020-01", ",2020-01"), "row 5: the id is missing"),
        (LONG.replace("007,2020-02", '"007,2020-02'), "quote"),
        (LONG.encode() + b"\xff,2020-01,1", "row 7 is not utf-8"),
        ("ds,a,b\n1,1,2\n2,3,x\n3,4,5", "series 'b', row 3, column 'b': 'x'"),
        ("ds,a,a\n1,1,2", "two columns are named 'a'"),
        (gzip.compress(LONG.encode())[:-12], "cut short"),
        (b"PAR1 and no more", "not readable as Parquet"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not CSV"),
        ("", "empty"),
        ("unique_id,ds,y\n", "no rows"),
    ],
)
def test_bad_content_is_named(content, message):
    with pytest.raises(InputError, match=message):
        parse(content)


def test_bad_sources_and_options(tmp_path):
    for source, message in [
        (tmp_path / "absent.csv", "absent.csv: cannot be read"),
        (tmp_path, "no Parquet"),
    ]:
        with pytest.raises(InputError, match=message):
            read(source)
    with pytest.raises(InputError, match="only local files"):
        read((tmp_path / "data.csv").as_uri())
    for option in ["layout", "decimal", "encoding", "sep", "id_col", "regressors"]:
        with pytest.raises(InputError, match=f"{option}= "):
            parse(LONG, **{option: "nonsense"})


def test_values_are_exact_whatever_the_decimal_mark():
    values = np.random.default_rng(0).normal(size=600) * 10.0 ** np.arange(-300, 300)
    text = "ds;y\n" + "".join(f"{i};{value!r}\n" for i, value in enumerate(values.tolist()))
    for spelled in [text, text.replace(".", ",")]:
        assert [row[2] for row in parse(spelled)] == values.tolist()


def test_standard_input_and_the_line_that_says_what_was_found(monkeypatch, caplog):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(SAME["own names"].encode("cp1252"))))
    with caplog.at_level(logging.INFO, "gpts"):
        assert rows(read("-")) == ROWS
    assert caplog.messages == [
        "standard input: long, id 'Filiale', time 'Monat', value 'Umsatz'; encoding cp1252"
    ]


def test_regressors_are_kept_only_when_named():
    text = "shop,date,sales,price,promo\na,2020-01,1,2.5,True\nb,2020-01,3,4,no"
    assert parse(text, regressors=["price", "promo"]) == [("a", JAN, 1, 2.5, 1), ("b", JAN, 3, 4, 0)]
    assert parse(text, target_col="sales") == [("a", JAN, 1), ("b", JAN, 3)]


def test_keyed_files_keep_every_numeric_column():
    text = b"unique_id,ds,cutoff,y,GP-lo-80,note,promo\n007,2020-02,2020-01,1,0.5,hi,true"
    frame = read_keyed(io.BytesIO(text))
    assert list(frame) == ["unique_id", "ds", "cutoff", "y", "GP-lo-80", "promo"]
    assert rows(frame) == [("007", FEB, JAN, 1, 0.5, 1)]
    assert parse("date,price,promo\n2020-01,2,0", read_keyed) == [(JAN, 2, 0)]


def test_parquet_file_folder_and_stream(tmp_path):
    frame = pd.DataFrame(ROWS, columns=["unique_id", "ds", "y"])
    frame.astype({"unique_id": "category"}).to_parquet(tmp_path / "a.parquet")
    assert rows(read(tmp_path / "a.parquet")) == parse((tmp_path / "a.parquet").read_bytes()) == ROWS
    frame[:3].to_parquet(tmp_path / "parts", partition_cols=["unique_id"])
    (tmp_path / "parts" / "_SUCCESS").touch()
    assert rows(read(tmp_path / "parts")) == ROWS[:3]


@pytest.mark.parametrize(
    "index", [pd.PeriodIndex([JAN, FEB], freq="M"), pd.DatetimeIndex([JAN, FEB], tz="CET")]
)
def test_wide_parquet_with_the_times_in_its_index(tmp_path, index):
    pd.DataFrame({"a": [1, 2], "b": [3.0, None]}, index).to_parquet(tmp_path / "w.parquet")
    one, two = index if isinstance(index, pd.DatetimeIndex) else (JAN, FEB)
    assert rows(read(tmp_path / "w.parquet")) == [
        ("a", one, 1),
        ("a", two, 2),
        ("b", one, 3),
        ("b", two, None),
    ]


def test_roles_from_a_schema():
    roles = find_roles(pa.schema({"shop": pa.string(), "when": pa.date32(), "sales": pa.float32()}))
    assert (roles.layout, roles.ids, roles.times, roles.values) == ("long", ("shop",), ("when",), ("sales",))


def test_workbook_with_a_cover_a_margin_and_a_second_table(tmp_path):
    pytest.importorskip("openpyxl")
    frame, path = pd.DataFrame(ROWS, columns=["Shop", "Month", "Sales"]), tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Annual report": ["Draft"]}).to_excel(book, sheet_name="Cover", index=False)
        frame.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        frame[:1].to_excel(book, sheet_name="Old", index=False)
    assert rows(read(path)) == ROWS
    assert rows(read(path, sheet="Old")) == rows(read(path, sheet=2)) == ROWS[:1]
    with pytest.raises(InputError, match="the sheets are Cover, Data, Old"):
        read(path, sheet="New")


def test_tsf_with_and_without_dates():
    head = "# note\n@relation x\n@attribute series_name string\n{}@frequency monthly\n@data\n"
    dated = head.format("@attribute start_timestamp date\n")
    ends = pd.date_range("2020-01-31", periods=3, freq="ME")
    assert parse(dated + "a:2020-01-31 00-00-00:1,?,3") == list(zip("aaa", ends, [1, None, 3], strict=True))
    frame = read(io.BytesIO((head.format("") + "a:1,2\nb:3").encode()))
    assert (rows(frame), frame.attrs) == ([("a", 1, 1), ("a", 2, 2), ("b", 1, 3)], {"freq": "MS"})
    with pytest.raises(InputError, match="series 'a', row 7, value 2: 'x'"):
        parse(dated + "a:2020-01-31 00-00-00:1,x")


@pytest.mark.parametrize(
    ("name", "series", "length", "first"),
    [
        ("elecdemand.tsf", 1, 17520, ("T1", "2014-01-01 00:00:01", 3.91464713)),
        ("m4_hourly.tsf", 414, 373372, ("T1", "2015-07-01 12:00", 605)),
        ("nn5_daily.tsf", 111, 111 * 791, ("T1", "1996-03-18", 13.4070294784581)),
        ("gefcom2012_6h.csv", 20, 20 * 2185, ("zone_01", "2007-01-01", 15113.5)),
        ("uci_electricity_6h.csv", 12, 12 * 1460, ("client_1", "2014-01-01 06:00", 22.7596)),
        ("m4_weekly_train.csv", 359, 366912, ("W1", 1, 1089.2)),
        ("m4_weekly_test.csv", 359, 359 * 13, ("W1", 1, 35397.16)),
        ("wild/airline-passengers.csv", 1, 144, ("Passengers", "1949-01", 112)),
        ("wild/fred_UNRATENSA.csv", 1, 926, ("UNRATENSA", "1948-01", 4)),
        ("wild/google_trends_chocolate.csv", 1, 240, ("chocolate: (United States)", "2004-01", 36)),
        (
            "wild/hourly_consumption_decimal_comma.csv",
            1,
            39456,
            ("Consumption Amount (MWh)", "2015-12-31", 29590.88),
        ),
        ("wild/pjm_ekpc_hourly.csv", 1, 45334, ("EKPC_MW", "2013-12-31 01:00", 1861)),
        ("wild/prophet_wp_log_peyton_manning.csv", 1, 2905, ("y", "2007-12-10", 9.59076113897809)),
        ("wild/prophet_yosemite_temps.csv", 1, 18721, ("y", "2017-05-01", 27.8)),
        ("wild/worldbank_WDIData.csv", 1584, 1584 * 59, ("ARB/FP.CPI.TOTL", "1960", None)),
    ],
)
def test_public_files_need_no_options(shared, name, series, length, first):
    frame = read(shared / "data" / name)
    assert (frame["unique_id"].nunique(), len(frame)) == (series, length)
    assert rows(frame[:1]) == [(first[0], first[1] if first[1] == 1 else pd.Timestamp(first[1]), first[2])]


def test_a_frame_from_parquet_can_be_edited(tmp_path):
    times = pd.date_range("2020-01-01", periods=3)
    pd.DataFrame({"unique_id": "a", "ds": times, "y": 1.0}).to_parquet(tmp_path / "a.parquet")
    frame = read(tmp_path / "a.parquet")
    frame.loc[0] = ["b", times[2], 5.0]
    assert frame.iloc[0].tolist() == ["b", times[2], 5.0]
