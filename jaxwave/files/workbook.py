"""The cells of a spreadsheet."""

import zipfile
from pathlib import Path

from jaxwave.errors import InputError, unknown
from jaxwave.limits import MAX_FILE_BYTES


def workbook_rows(path: Path, sheet: str | None) -> list[list[str]]:
    """Every row of the only sheet that holds anything, or of the one named, as text."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > MAX_FILE_BYTES:
            raise InputError(f"{path} unpacks to over the limit of {MAX_FILE_BYTES >> 30} GiB.")
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            pages = {}
            for page in book.worksheets:
                # The size that a file declares may be wrong.
                page.reset_dimensions()
                pages[page.title] = list(page.iter_rows(values_only=True))
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise InputError(f"{path} is not an xlsx workbook: {error}") from None
    filled = [name for name, rows in pages.items() if any(c is not None for r in rows for c in r)]
    if sheet is None and len(filled) > 1:
        raise InputError(f"{path} has the sheets {', '.join(filled)}. Choose one with --sheet.")
    if sheet is not None and sheet not in pages:
        raise unknown("sheet", sheet, pages, path.name)
    rows = pages[sheet] if sheet is not None else pages[filled[0]] if filled else []
    return [["" if cell is None else str(cell).strip() for cell in row] for row in rows]
