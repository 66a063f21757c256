"""What Axion's spike lists hold besides spikes."""

from jaxwave.errors import InputError
from jaxwave.files.headers import Header
from jaxwave.files.text import Sheet

# In rows. It has one for each property of the wells.
_LONGEST_FOOTER = 20


def starts_footer(cell: str) -> bool:
    return cell.lower() == "well information"


def footer_start(sheet: Sheet) -> int:
    """The number of rows above the footer."""
    count = len(sheet.rows)
    start = next((k for k in range(1, count) if starts_footer(sheet.rows[k].cells[0])), count)
    below = sheet.rows[start:]
    if len(below) > _LONGEST_FOOTER or any(settings_columns(row.cells) for row in below):
        raise InputError(
            f"{sheet.place(below[0].line)}: more data follow the footer about the wells. "
            "Keep each recording in a file of its own."
        )
    return start


def settings_columns(names: list[str]) -> int:
    """How many columns at the left hold settings, which have nothing to do with their rows."""
    if [Header.of(name).name for name in names[2:4]] != ["time", "electrode"]:
        return 0
    return 2 * (names[0].lower().startswith("investigator") or not any(names[:2]))
