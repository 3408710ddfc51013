"""The cells of an Excel workbook."""

import io
import warnings
import zipfile
from itertools import islice

from kwsfst.errors import InputError
from kwsfst.formats import zips
from kwsfst.formats.rows import Row, as_cells
from kwsfst.formats.text import File

_MOST_ROWS, _MOST_COLUMNS = 1 << 20, 64


def read_sheets(data: bytes, path: File) -> dict[str, list[Row]]:
    """The rows of each visible sheet that has any, by its title. A formula gives its last saved value."""
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of each style that it does not know.
            return _sheets(data, path)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in openpyxl with errors of any type.
        cause = f"this is not an Excel workbook that can be read ({error}). Save it as .xlsx, CSV or plain text."
        raise InputError(cause, path) from None


def _sheets(data: bytes, path: File) -> dict[str, list[Row]]:
    import openpyxl

    # openpyxl would trust the members' stated sizes, so it gets a copy that was unpacked within them.
    with zips.open_zip(data, path) as packed, zipfile.ZipFile(plain := io.BytesIO(), "w") as copy:
        for member in packed.namelist():
            copy.writestr(member, zips.read_member(packed, member))
    sheets = {}
    for sheet in openpyxl.load_workbook(plain, read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # Some writers state them wrongly.
        values = islice(sheet.iter_rows(max_col=_MOST_COLUMNS, values_only=True), _MOST_ROWS)
        rows = [(number, as_cells(row)) for number, row in enumerate(values, 1) if row.count(None) < len(row)]
        if sheet.sheet_state == "visible" and any(cells for _, cells in rows):
            sheets[sheet.title] = rows
    return sheets
