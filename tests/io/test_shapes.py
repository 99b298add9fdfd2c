"""Tables as statistics offices, pivot tables and programs lay them out."""

import calendar
import io
import json
import logging

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gpts.errors import GptsWarning, InputError
from gpts.io import read

pytestmark = pytest.mark.filterwarnings("error::gpts.errors.GptsWarning")

MONTHS = pd.date_range("2021-01-01", periods=24, freq="MS")
A = pd.Series(100.5 + np.arange(24) * 7 % 11, MONTHS)
B = A + 50
ABBREVIATED = list(calendar.month_abbr)[1:]
GERMAN = "Januar Februar März April Mai Juni Juli August September Oktober November Dezember"


def lines(form, series=A):
    """A row for each time `t`, with the values `a` and `b`, the quarter `q` and the decimal year `x`."""
    return "".join(
        form.format(
            t=t, a=a, b=a + 50, q=t.quarter, x=t.year + (t.month - 0.5) / 12, de=GERMAN.split()[t.month - 1]
        )
        + "\n"
        for t, a in series.items()
    )


def by_year(sep, tail=""):
    return "".join(
        sep.join(map(str, [year, *A[str(year)]])) + tail.format(year) + "\n" for year in (2021, 2022)
    )


def every(freq, count=24, start="2021-01-01"):
    return pd.Series(np.resize(A.to_numpy(), count), pd.date_range(start, periods=count, freq=freq))


def parse(content, **options):
    return read(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def check(frame, expected):
    found = {
        name: list(zip(rows.ds, rows.y.fillna(-1), strict=True)) for name, rows in frame.groupby("unique_id")
    }
    assert found == {name: list(series.fillna(-1).items()) for name, series in expected.items()}


QUARTERS, HOURS, DAYS = every("QS"), every("h", 48), every("D", 400)
WIDE = pd.DataFrame({"a": A, "b": B})
TICKERS = pd.concat({"Close": WIDE, "Open": WIDE + 1}, axis=1, names=["Price", "Ticker"]).rename_axis("Date")
LONG = WIDE.rename_axis("date").melt(var_name="shop", ignore_index=False).reset_index()
PIVOT = WIDE.set_index([MONTHS.year.rename("Year"), MONTHS.month.rename("Month")]).T.rename_axis("Shop")
BOTH = {"a": A, "b": B}

HEADERS = {
    "header in a comment": ("# made up, by us\n# date a b\n" + lines("{t:%F} {a} {b}"), BOTH),
    "comments over unnamed years and months": (
        "# Monthly means, in ppm\n#\n" * 20
        + "#            decimal     monthly    de-season  unc. of\n"
        + "#             date       average     alized   mon mean\n"
        + lines(" {t.year}  {t.month:3}  {x:.4f}   {a}   {b}   {a}"),
        {"monthly average": A, "de-season alized": B, "unc. of mon mean": A},
    ),
    "decimal date beside its parts": (
        "# see 1, 2, 3, 4, 5\nyear,month,decimal date,a,b\n" + lines("{t.year},{t.month},{x:.4f},{a},{b}"),
        BOTH,
    ),
    "metadata above": (
        '"Series Description","Yield, 1 year","Yield, 2 years"\n"Unit:","Percent","Percent"\n'
        '"Multiplier:","1","1"\n"Currency:","NA","NA"\n"Unique Identifier: ","H/a","H/b"\n'
        '"Time Period","a","b"\n' + lines("{t:%F},{a},{b}"),
        BOTH,
    ),
    "metadata below": (
        ",Sales ; North ;,Sales ; South ;\nUnit,$,$\nFrequency,Month,Month\nCollection Month,1,1\n"
        "Series Start,Jan-2021,Jan-2021\nNo. Obs,24,24\nSeries ID,a,b\n" + lines("{t:%b-%Y},{a},{b}"),
        BOTH,
    ),
    "metadata, with the times last": (
        "Output,Title\na,CDID\nIndex,Unit\n17-01-2024,Release date\n" + lines("{a},{t:%Y %b}"),
        {"a": A},
    ),
    "a dated title over times with columns of flags": (
        "Last updated:,17/01/2024 11:00\nUnit,,Index\nTIME,"
        + ",,".join(MONTHS.strftime("%Y-%m"))
        + ",\n"
        + "".join(f"{name},{',,'.join(map(str, own))},p\n" for name, own in BOTH.items()),
        BOTH,
    ),
    "groups with a colon": (
        "Area:,N,,S,\nMonth,u,v,u,v\n" + lines("{t:%F},{a},{b},{b},{a}"),
        {"N/u": A, "N/v": B, "S/u": B, "S/v": A},
    ),
    "codes below": ("Item,a,b\nItem code,0001,0002\nWeight,100,26\n" + lines("{t:%Y%m},{a},{b}"), BOTH),
    "units below": ("Monat,a,b\n,kg,t\n" + lines("{t:%F},{a},{b}"), BOTH),
    "unnamed year and month, flags, a footer": (
        "Tabelle: 61111-0002\nIndex: Monate;;;;;\nLand;;;;;\n;;Index;Index;Rate;Rate\n;;2020=100;;in (%);\n"
        + lines("{t.year};{de};{a};e;+{b};p").replace(".", ",")
        + "__________\n© Amt, 2024\nStand: 01.02.2024 / 10:00:00\n",
        {"Index": A, "Rate": B},
    ),
    "a name after each series": (
        "YR MON a ANOM b ANOM\n" + lines("{t.year} {t.month} {a} {b} {b} {a}"),
        BOTH | {"a/ANOM": B, "b/ANOM": A},
    ),
    "tickers": (TICKERS.to_csv(), {"Close/a": A, "Close/b": B, "Open/a": A + 1, "Open/b": B + 1}),
    "one ticker": (TICKERS.iloc[:, ::2].to_csv(), {"Close": A, "Open": A + 1}),
    "merged groups": (
        ",N,,S,\nMonth,u,v,u,v\n" + lines("{t:%b %Y},{a},{b},{b},{a}"),
        {"N/u": A, "N/v": B, "S/u": B, "S/v": A},
    ),
    "three rows": (
        ",E,,,W\n,N,,S,N\nMonth,u,v,u,u\n" + lines("{t:%F},{a},{b},{b},{a}"),
        {"E/N/u": A, "E/N/v": B, "E/S/u": B, "W/N/u": A},
    ),
    "years over month numbers": (PIVOT.to_csv(), BOTH),
    "years over months": (
        f",2021{',' * 12}2022\nShop,{','.join(ABBREVIATED * 2)},Total\n"
        + PIVOT.assign(total=1).to_csv(header=False),
        BOTH,
    ),
    "merged groups, from right to left": (
        ",S,,N,\nv,u,v,u,Month\n" + lines("{a},{b},{b},{a},{t:%b %Y}"),
        {"N/u": A, "N/v": B, "S/u": B, "S/v": A},
    ),
    "years over months, from right to left": (
        f"{',' * 11}2022{',' * 12}2021,\n{','.join(ABBREVIATED[::-1] * 2)},Shop\n"
        + "".join(f"{','.join(map(str, own[::-1]))},{name}\n" for name, own in BOTH.items()),
        {"a": A[::-1], "b": B[::-1]},
    ),
    "a first group without a label": (
        ",,,N,\nMonth,u,v,u,v\n" + lines("{t:%F},{a},{b},{b},{a}"),
        {"u": A, "v": B, "N/u": B, "N/v": A},
    ),
    "codes over labelled metadata": (
        ",a,b\nCollection:,Average,End\nLast update,today 9:00,today 9:05\n" + lines("{t:%Y%b},{a},{b}"),
        BOTH,
    ),
    "prose, units, flags and remarks between spaces": (
        "Data from an old sensor is marked with a #, and an estimate with a *.\n"
        + "   yyyy  mm       a       b\n               degC      mm\n"
        + lines("   {t.year}  {t.month:2}   {a}*  {b}", A[:20])
        + lines("   {t.year}  {t.month:2}   {a}   {b}#  Provisional", A[20:]),
        BOTH,
    ),
    "groups over aligned columns that touch": (
        "          North       South\nWeek          u     v     u     v\n"
        + lines("{t:%d%b%Y} {a}-{b} {b} {a}"),
        {"North/u": A, "North/v": -B, "South/u": B, "South/v": A},
    ),
    "times on two lines, units, and numbered footnotes": (
        "Item,"
        + ",".join(f'"{t:%B}\n{t.year}"' for t in MONTHS)
        + "\n,2002=100\n"
        + WIDE.T.to_csv(header=False)
        + "\nFootnotes:\n1,Revised\n2,Rebased\n3,Rounded\n",
        BOTH,
    ),
    "ids that are numbers, beside a label": (
        "FLOW,INDEX,REGION,TIME_PERIOD,OBS_VALUE,DECIMALS\n"
        + lines("CPI,101,50,{t:%Y-%m},{a},1")
        + lines("CPI,102,50,{t:%Y-%m},{b},1"),
        {"101": A, "102": B},
    ),
}
LABELS = {
    "id once": (
        "Area,Month,v\na"
        + lines(",{t:%F},{a}")
        + "a Total,,9\nb"
        + lines(",{t:%F},{b}")
        + "b Total,,9\nGrand Total,,18\n",
        BOTH,
    ),
    "id as a heading": ("Area,Month,v\na,,\n" + lines(",{t:%F},{a}") + "b,,\n" + lines(",{t:%F},{b}"), BOTH),
    "year once": (
        "Year,Month,a\n2021" + lines(",{t:%b},{a}", A[:12]) + "2022" + lines(",{t:%b},{a}", A[12:]),
        {"a": A},
    ),
    "a remark is no label": ("note,date,a\nnew" + lines(",{t:%F},{a}"), {"a": A}),
}
TIMES = {
    "year and quarter": ("Year,Qtr,a\n" + lines("{t.year},{q},{a}", QUARTERS), {"a": QUARTERS}),
    "parts with a point": ("Year,Qtr,a\n" + lines("{t.year}.0,{q}.0,{a}", QUARTERS), {"a": QUARTERS}),
    "a label, then unnamed years and quarters": (
        ";;;GDP\n;;;bn EUR\n" + lines("a;{t.year};{q}. Quartal;{a}", QUARTERS),
        {"a": QUARTERS},
    ),
    "a financial year beside the month": ("FY,Month,a\n" + lines("FY{t.year},{t:%Y-%m},{a}"), {"a": A}),
    "a flag after a year": ("id,2021,2022,2023 (p)\na," + ",".join(map(str, A[:3])), {"a": every("YS", 3)}),
    "year and period": ("Year,Period,a\n" + lines("{t.year},{q},{a}", QUARTERS), {"a": QUARTERS}),
    "financial year and quarter": (
        "FY,Quarter,a\n"
        + "".join(f"{t.year}/{t.year - 1999},Q{t.quarter},{a}\n" for t, a in QUARTERS.items()),
        {"a": QUARTERS},
    ),
    "coded months, and the year's mean": (
        "series_id\tyear\tperiod\tvalue\tfootnote_codes\n"
        + lines("a  \t{t.year}\tM{t:%m}\t  {a}\t")
        + "a  \t2022\tM13\t  1.5\t\n",
        {"a": A},
    ),
    "day of the year": ("Year,Day,a\n" + lines("{t.year},{t.dayofyear},{a}", DAYS), {"a": DAYS}),
    "short names": ("YR  MON  DY  a\n" + lines("{t.year} {t.month} {t.day} {a}", DAYS), {"a": DAYS}),
    "no names": (lines("{t.year} {t.month} {t.day} {a}", DAYS), {"column4": DAYS}),
    "seasons": (
        "SEAS  YR  a\n"
        + "".join(f"{'DJFMAMJJASONDJ'[t.month - 1 :][:3]} {t.year} {a}\n" for t, a in A.items()),
        {"a": A},
    ),
    "the month as a feature": (
        "Zeit_Code;Zeit;1_Code;1_Label;2_Code;2_Label;value;value_q\n"
        + lines("JAHR;{t.year};DG;Land;MONAT{t:%m};{de};{a};e"),
        {"JAHR": A},
    ),
    "months across, then seasons": (
        f"Global Means\nYear,{','.join(ABBREVIATED)},J-D,DJF,MAM,JJA,SON\n"
        + by_year(",", ",.1,***,.2,.3,***"),
        {"y": A},
    ),
    "months across, between spaces": (
        f"  Index in 0.01 degrees   base period: 1951-1980\n\nYear {' '.join(ABBREVIATED)}  J-D  Year\n"
        + by_year("  ", " **** {}")
        + "\nDivide by 100 to get degrees.\n",
        {"y": A},
    ),
    "months across, no year's name": ("   " + " ".join(ABBREVIATED) + "\n" + by_year(" "), {"y": A}),
    "months across, no header": (
        " 2021 2022\n" + by_year("  ") + "  -99.99\n Index 3.4 from version 5 of the data\n",
        {"y": A},
    ),
    "months across, blank in an aligned table": (
        "year"
        + "".join(f"{name:>7}" for name in [*ABBREVIATED, "win", "ann"])
        + "\n"
        + "".join(
            f"{year}" + "".join(f"{cell:7}" for cell in A[:20][str(year)]).ljust(84) + "    1.5    2.5\n"
            for year in (2021, 2022)
        ),
        {"y": A[:20]},
    ),
    "German months across": (f"Jahr;{GERMAN.replace(' ', ';')}\n" + by_year(";"), {"y": A}),
    "numbered months across": (f"Year,{','.join(map(str, range(1, 13)))}\n" + by_year(","), {"y": A}),
    "years across": (
        "Row Labels,2021,2022,Total\n"
        + "".join(f"{t:%b},{a},{A.iloc[t.month + 11]},9\n" for t, a in A[:12].items()),
        {"y": A},
    ),
    "days across": (
        DAYS.groupby([DAYS.index.year.rename("Year"), DAYS.index.month.rename("Month"), DAYS.index.day])
        .sum()
        .unstack()
        .to_csv(),
        {"y": DAYS},
    ),
    **{
        f"hours across as {form}": (
            f"Meter,Date,{','.join(form.format(hour, hour + 1) for hour in range(24))},Total\n"
            + "".join(
                f"{id_},{day},{','.join(map(str, HOURS[day]))},9\n"
                for id_ in "ab"
                for day in ("2021-01-01", "2021-01-02")
            ),
            {"a": HOURS, "b": HOURS},
        )
        for form in ("{0:02}:00", "{0}:00-{1}:00", "H{1}")
    },
}
RECORDS = [{"date": f"{t:%F}", "a": a} for t, a in A.items()]
JSON = {
    "records": (json.dumps(RECORDS, indent=2), {"a": A}),
    "lines": (LONG.to_json(orient="records", lines=True, date_format="iso"), BOTH),
    "wrapped": (json.dumps({"count": 24, "tags": ["x"], "observations": RECORDS}), {"a": A}),
    "after a page count": (json.dumps([{"page": 1}, RECORDS]), {"a": A}),
    "nested": (json.dumps([{"id": "x", "data": RECORDS}]), {"x": A}),
    "keyed by series": (json.dumps({"x": RECORDS, "z": RECORDS}), {"x": A, "z": A}),
    "lists": (json.dumps({"daily": {"time": [r["date"] for r in RECORDS], "a": A.tolist()}}), {"a": A}),
    **{f"pandas {how}": (WIDE.to_json(orient=how), BOTH) for how in ("columns", "index", "split", "table")},
    "pandas long": (LONG.to_json(), BOTH),
}
SHAPES = HEADERS | LABELS | TIMES | JSON


@pytest.mark.parametrize("name", SHAPES)
def test_shapes_need_no_options(name):
    text, expected = SHAPES[name]
    check(parse(text), expected)


def test_stacked_periods_give_each_series_its_finest(caplog):
    text = (
        '"Title","Output","Wages"\n"CDID","a","b"\n"Unit","",""\n"Release date","17-01-2024","17-01-2024"\n'
    )
    text += (
        "2021,1,1\n2022,1,1\n" + lines("{t.year} Q{q},2,{a}", QUARTERS[:8]) + lines("{t:%Y %b},{a},").upper()
    )
    with caplog.at_level(logging.INFO, "gpts"):
        check(parse(text), {"a": A, "b": QUARTERS[:8]})
    assert "years and quarters left out" in caplog.text


def test_what_only_looks_like_a_period_or_a_marker_stays_an_id():
    check(parse("state,date,v\n" + lines("ND,{t:%F},{a}")), {"ND": A})
    years = every("YS", 3)
    for ids in (["M1", "M2", "M3"], ["Gen 11", "Gen 12"], ["Jan", "May"]):
        text = "year,who,v\n" + "".join(lines(f"{{t.year}},{who},{{a}}", years) for who in ids)
        check(parse(text), dict.fromkeys(ids, years))


def test_a_slip_in_the_first_time_is_no_metadata():
    with pytest.raises(InputError, match=r"row 2.*'soon' is not a date"):
        parse("Date,a\nsoon,5\n" + lines("{t:%F},{a}"))


def test_prices_near_2000_are_no_years():
    frame = parse("week,price,v\n" + "".join(f"{i},1999,5\n" for i in range(1, 9)), target_col="v")
    assert frame.ds.tolist() == list(range(1, 9))


def test_parts_of_a_time_may_be_given_in_any_order():
    text = "Qtr,Year,a\n" + lines("{q},{t.year},{a}", QUARTERS)
    for names in (["Year", "Qtr"], ["Qtr", "Year"]):
        check(parse(text, time_col=names), {"a": QUARTERS})


def test_months_of_a_financial_year_are_not_guessed():
    with pytest.raises(InputError, match="add a column of dates"):
        parse("Fiscal Year,Month,a\n" + lines("{t.year},{t:%b},{a}"))
    check(parse("Fiscal Year,Month,date,a\n" + lines("{t.year},{t:%b},{t:%F},{a}"), target_col="a"), {"a": A})


def test_markers_and_flags():
    cells = ["ND", "***", "...", ": c", "[x]", "168 p", "168p", "168 (r)", "168*", "168 bep"]
    text = "t;v\n" + "".join(f"{i};{cell}\n" for i, cell in enumerate(cells))
    np.testing.assert_array_equal(parse(text).y, [np.nan] * 5 + [168] * 5)
    with pytest.raises(InputError, match="'5 k' is not"):
        parse(text + "10;5 k\n")


@pytest.mark.parametrize("code", [-9999, -99.99, 999.9])
def test_a_likely_code_is_named_and_the_advice_works(code):
    coded, expected = A.mask(MONTHS.month == 5, code), {"a": A.mask(MONTHS.month == 5)}
    parquet = io.BytesIO()
    coded.astype("float32").to_frame("a").to_parquet(parquet)
    for content in ("date,a\n" + lines("{t:%F},{a:.3f}", coded), parquet.getvalue()):
        with pytest.warns(GptsWarning, match=f"na_values={code} "):
            parse(content)
        check(parse(content, na_values=code), expected)


def test_codes_in_words_apply_to_values_alone():
    text = "id,t,v\n" + "".join(f"x,{i},{'x' if i else 5}\n" for i in range(4))
    frame = parse(text, na_values=["x", 0])
    assert (set(frame.unique_id), frame.ds.tolist(), frame.y.count()) == ({"x"}, [0, 1, 2, 3], 1)
    with pytest.raises(InputError, match="na_values="):
        parse(text, na_values={"v": 1})


def test_an_option_without_effect_is_named():
    with pytest.warns(GptsWarning, match="sep= .* has no effect"):
        parse(JSON["records"][0], sep=";")
    for option, value in (("decimal", ","), ("dayfirst", True)):
        with pytest.warns(GptsWarning, match=f"{option}= .* has no effect"):
            read(LONG, **{option: value})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[{"a": 1},\n{"a": }]', "line 2, column 7"),
        ("[]", "no records"),
        ("[" * 100_000, "too deeply"),
        ('{"dimension": {}, "value": {"0": 5}}', "JSON-stat"),
    ],
    ids=["broken", "empty", "deep", "cube"],
)
def test_bad_json(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


@pytest.mark.parametrize("frame", [LONG, WIDE.reset_index(names="date")])
def test_the_index_that_dask_adds_is_left_out(frame, tmp_path):
    table = pa.Table.from_pandas(frame.rename_axis("__null_dask_index__"), preserve_index=True)
    pq.write_table(table, tmp_path / "part.0.parquet")
    check(read(tmp_path), BOTH)


@pytest.mark.parametrize("total", ["Total", "Grand Total", "Average"])
def test_a_total_under_months_is_no_series(total):
    months = [
        f"{month:%b},{month.month},{month.month + 12}"
        for month in pd.date_range("2020", "2020-12", freq="MS")
    ]
    frame = read(io.BytesIO("\n".join(["Month,2020,2021", *months, f"{total},78,222"]).encode()))
    assert frame.y.tolist() == list(range(1, 25)) and frame.unique_id.nunique() == 1


@pytest.mark.parametrize(("count", "freq", "series"), [(24, "D", 1), (48, "D", 1), (24, "MS", 24)])
def test_bare_numbers_divide_a_day(count, freq, series):
    days = pd.date_range("2020-01-01", periods=5, freq=freq, name="date")
    table = pd.DataFrame(1.5, days, range(1, count + 1))
    frame = read(io.BytesIO(table.to_csv().encode()))
    assert frame.unique_id.nunique() == series and frame.ds.nunique() == 5 * count // series


def test_labels_in_the_middle_of_their_groups_are_not_guessed():
    body = "Month,u,v,w,u,v,w\n" + lines("{t:%F},{a},{a},{a},{b},{b},{b}")
    with pytest.raises(InputError, match="write a label above every column"):
        parse(",,N,,,S,\n" + body)
    check(parse(",N,N,N,S,S,S\n" + body), {f"{g}/{n}": own for g, own in [("N", A), ("S", B)] for n in "uvw"})


def test_a_second_table_is_named():
    table = f"Year,{','.join(ABBREVIATED)}\n" + by_year(",")
    with pytest.raises(InputError, match="row 4 repeats the header"):
        parse(table * 2)


def test_months_across_may_begin_before_1678():
    frame = parse(f"Year,{','.join(ABBREVIATED)}\n" + by_year(",").replace("202", "165"))
    assert (str(frame.ds.iloc[-1].date()), frame.y.tolist()) == ("1652-12-01", A.tolist())


def test_an_encoding_that_the_mark_overrides_is_named():
    with pytest.warns(GptsWarning, match="byte-order mark"):
        parse("t,v\n1,5\n".encode("utf-16"), encoding="cp1251")


def test_a_spreadsheets_days_under_the_name_period():
    frame = parse("Time Period,a\n45279,1.5\n45280,2.5\n")
    assert frame.ds.tolist() == list(pd.to_datetime(["2023-12-19", "2023-12-20"]))


def test_centred_labels_over_columns_that_are_not_used():
    check(parse(",,,N,,,S,\nMonth,y,u,v,w,u,v,w\n" + lines("{t:%F},{a},1,2,3,4,5,6")), {"y": A})
    last = ",N,,S,,\nMonth,u,v,u,v,q\n" + lines("{t:%F},1,2,3,4,{a}")
    check(parse(last, target_col="q"), {"S/q": A})


def test_a_pivot_tables_caption_is_no_name():
    check(parse("Details,Values\nReporting month,Revenue\n" + lines("{t:%F},{a}")), {"Revenue": A})


@pytest.mark.parametrize("form", ["USW00094728{t:%Y%m}TMAX", "USW00094728{t:%Y}TAVG"])
@pytest.mark.parametrize("flag", ["W", "0"])
def test_times_inside_the_first_field_are_refused(form, flag):
    with pytest.raises(InputError, match="joins an id, a time and a variable"):
        parse(lines(form + f"  101  {flag}" * 12))


def test_ids_that_only_look_like_records():
    assert parse(lines("STATION{t:%Y%m}A 11 {a} {b}"), sep="space").unique_id.nunique() == 24
    assert parse("NORTHERN2020A 5 2 7\nSOUTHERN2020A 4 9 6\n").y.tolist() == [5, 2, 7, 4, 9, 6]


@pytest.mark.parametrize("header", ["", f"Year Day {' '.join(ABBREVIATED)}\n"])
def test_days_down_and_months_across(header):
    days = pd.Series(np.arange(731) + 0.5, pd.date_range("2020", "2021-12-31"))
    table = days.groupby([days.index.year, days.index.day, days.index.month]).sum().unstack()
    check(parse(header + table.to_csv(sep=" ", header=False, na_rep="-999"), na_values=-999), {"y": days})


def test_spans_of_months_start_at_their_first():
    rows = [f"{t:%b}-{t + pd.DateOffset(months=2):%b %Y},{a}\n" for t, a in A.items()]
    check(parse("Period,a\nDataset identifier code,MGRZ\n" + "".join(rows)), {"a": A})


def test_codes_above_times_that_come_last():
    text = "b,a,Item\n0002,0001,Item code\n2600,10000,Weight\n" + lines("{b},{a},{t:%Y%m}")
    with pytest.raises(InputError, match="give time_col"):
        parse(text)
    check(parse(text, time_col="Item"), BOTH)


def test_grades_of_quality():
    text = 'Month,a\n2020-01,"1,101.5"\n2020-02,7B\n2020-03,8\n2020-04,9\n'
    assert parse(text + "2020-05,6.5A\n").y.tolist() == [1101.5, 7, 8, 9, 6.5]
    with pytest.raises(InputError, match="'7B' is not a finite number"):
        parse(text)
    across = "Area,Jan 2020,Feb 2020,Mar 2020,Apr 2020\nN,1.5A,2.5B,3.5A,4.5A\nS,1.5C,2.5A,3.5A,4.5E\n"
    with pytest.raises(InputError, match="remove any letters after the numbers"):
        parse(across)


def test_a_last_row_of_totals_is_named():
    text = "Shop,2020,2021,2022\na,1,2,3\nb,4,5,6\nTotal,5,7,9\n"
    with pytest.warns(GptsWarning, match="the last row, 'Total', is read as a series"):
        frame = parse(text)
    assert frame.y.tolist() == [1, 2, 3, 4, 5, 6, 5, 7, 9] and frame.equals(parse(text, layout="rows"))
