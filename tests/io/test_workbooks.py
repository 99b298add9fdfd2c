import io
import re
import zipfile

import pandas as pd
import pytest

from gpts.errors import GptsWarning, InputError
from gpts.io import read

openpyxl = pytest.importorskip("openpyxl")

MONTHS = list(pd.date_range("2021-01-01", periods=8, freq="MS"))
TABLE = [["Month", "Sales"], *([month, i + 0.5] for i, month in enumerate(MONTHS))]


def workbook(sheets, **cells):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    for place, value in cells.items():
        page[place] = value
    book.save(saved := io.BytesIO())
    return io.BytesIO(saved.getvalue())


def is_table(frame):
    return frame[["ds", "y"]].to_numpy().tolist() == TABLE[1:]


@pytest.mark.parametrize("title", ["Index", "Sheet1"])
def test_an_index_of_the_series_is_passed_over(title):
    index = [["Description", "Type", "Series ID", "Start", "End", "No. Obs.", "Unit", "Freq."]]
    index += [[f"Sales {i}", "Original", f"A{i}X", MONTHS[0], MONTHS[-1], 8, "$", "Month"] for i in range(6)]
    data = [
        [None, "Sales 0"],
        ["Unit", "$"],
        ["Series Start", MONTHS[0]],
        ["No. Obs", 8],
        ["Series ID", "A0X"],
    ]
    frame = read(workbook({title: index, "Data1": data + TABLE[1:], "Inquiries": [["Call 1300"]]}))
    assert is_table(frame)
    assert set(frame.unique_id) == {"A0X"}


def test_a_sheet_of_data_may_be_called_index():
    assert is_table(read(workbook({"Index": TABLE, "Old": TABLE[:-1]})))


@pytest.mark.parametrize("stray", [{"XFD1048576": "checked"}, {"XFD500": 5}])
def test_a_far_cell_takes_no_room(stray, monkeypatch):
    monkeypatch.setattr("gpts.io.sheet.MAX_CELLS", 20_000)
    assert is_table(read(workbook({"Data": TABLE}, **stray)))


def test_rows_keep_their_numbers_after_a_gap():
    with pytest.raises(InputError, match="row 5000, column 'Sales'"):
        read(workbook({"Data": TABLE}, A5000=MONTHS[0], B5000="many"))


def test_formulas_without_a_result():
    with pytest.raises(InputError, match="column 'Sales', row 4: the formula has no saved result"):
        read(workbook({"Data": TABLE}, B4="=B3*2"))
    assert is_table(read(workbook({"Data": TABLE}, A10="Total", B10="=SUM(B2:B9)")))
    with pytest.warns(GptsWarning, match="not used: column 'Twice'"):
        read(workbook({"Data": [["Month", "y", "Twice"], *([*row, "=B2*2"] for row in TABLE[1:])]}))


def test_too_many_cells(monkeypatch):
    monkeypatch.setattr("gpts.io.sheet.MAX_CELLS", 20_000)
    with pytest.raises(InputError, match="more than 20,000 cells"):
        read(workbook({"Data": TABLE}, XFD2=1, XFD3=1))


@pytest.mark.parametrize(("stale", "calculated"), [(True, False), (False, False), (True, True)])
def test_a_placeholder_of_zero_is_no_result(stale, calculated):
    """xlsxwriter writes 0 for every result, and asks for the formulas to be calculated on opening."""
    rows = [["Month", "Sales", "Price"], *([month, "=1-1", "=2+3"] for month in MONTHS)]
    with zipfile.ZipFile(workbook({"Data": rows})) as old, zipfile.ZipFile(saved := io.BytesIO(), "w") as new:
        for name in old.namelist():
            content = re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", old.read(name))
            if calculated:
                content = content.replace(b"2+3</f><v>0", b"2+3</f><v>5")
            new.writestr(name, content if stale else content.replace(b'fullCalcOnLoad="1"', b""))
    saved.seek(0)
    if stale and not calculated:
        with pytest.raises(InputError, match="column 'Sales', row 2: the formula has no saved result"):
            read(saved)
    else:
        assert read(saved).y.tolist() == [0] * 8 + [5 * calculated] * 8
