"""From a table's cells to its spectra, whether they lie in its rows or in its columns."""

from contextlib import suppress

from ..._common.errors import InputError, flag
from ..band_names import band_keys, band_number
from ..table import Row
from .body import Body, find_body
from .long_table import widened
from .metadata_rows import without_metadata
from .rows import Sheet, spectra_in_rows
from .spectra import Hint, Spectra
from .statistics import without_statistics
from .titles import AXIS, are_wavelengths, headings, is_axis, is_number

_LEADING_COLUMNS = 3  # A column of wavelengths may come after a number and a name.


def read_table(rows: list[Row], hint: Hint) -> Spectra:
    rows, metadata = without_metadata(widened(rows))
    body = find_body(rows)
    in_columns = _has_spectra_in_columns(body) if hint.band_axis is None else hint.band_axis in (0, -2)
    spectra = _read(body, in_columns)

    # Where the table itself says nothing about its bands, their number may show that it is the other way round.
    if hint.bands and spectra.values.shape[1] != hint.bands and not _names_its_bands(spectra):
        with suppress(ValueError):
            turned = _read(body, not in_columns)
            if turned.values.shape[1] == hint.bands:
                spectra = turned

    if spectra.wavelengths is not None and len(set(spectra.wavelengths)) <= len(spectra.wavelengths) / 2:
        raise InputError("Its wavelengths repeat, as in a long table, but no column names the samples. Add one.")
    spectra.labels |= {title: cells for title, cells in metadata.items() if len(cells) == len(spectra.values)}
    return without_statistics(spectra)


def _names_its_bands(spectra: Spectra) -> bool:
    keys = band_keys(spectra.band_names)
    return spectra.wavelengths is not None or (keys is not None and None not in map(band_number, keys))


def _has_spectra_in_columns(body: Body) -> bool:
    """Wavelengths decide, first titled ones and then those that look so. Failing that, the longer side is the bands."""
    top, *below = body.with_titles
    top_values = headings(top.cells, top.numbers)
    across = [value for value in top_values if value is not None]

    def down(column: int) -> list[float | None]:
        rows = body.with_titles if is_number(top.numbers[column]) else below
        return [row.numbers[column] for row in rows]

    def has_no_text(column: int) -> bool:
        return all(row.numbers[column] is not None for row in below)

    columns = range(len(top.cells))
    titled = [column for column in columns[:_LEADING_COLUMNS] if AXIS.search(top.cells[column])]
    titled = [column for column in titled if top_values[column] is None]
    if titled and below and has_no_text(titled[0]) and (is_axis(down(titled[0])) or not is_axis(across)):
        return True
    if are_wavelengths(across):
        if not top.cells[0] and are_wavelengths(down(0)):
            raise InputError(
                "Its first row and its first column could both be wavelengths. Title the corner 'wavelength' if the "
                f"column is, or 'name' if the row is. For a cube, {flag('band_axis')} also settles it."
            )
        return False
    if any(are_wavelengths(down(column)) for column in columns[:2]):
        return True
    return all(map(has_no_text, columns)) and len(body.rows) > len(columns)


def _read(body: Body, in_columns: bool) -> Spectra:
    return spectra_in_rows(_turned(body) if in_columns else _as_it_is(body))


def _as_it_is(body: Body) -> Sheet:
    rows = body.with_titles
    return Sheet([row.cells for row in rows], [row.numbers for row in rows], lambda row, column: rows[row].line)


def _turned(body: Body) -> Sheet:
    """The columns as rows, without those that hold only remarks. Classes count as text, even if they are numbers."""
    classes = [Row(row.line, row.cells, [None] * len(row.cells)) for row in body.classes]
    rows = classes + body.with_titles

    def holds_values(column: int) -> bool:
        has_number = any(is_number(row.numbers[column]) for row in rows)
        return has_number or all(row.numbers[column] is not None for row in body.rows)

    kept = [column for column in range(len(rows[0].cells)) if holds_values(column)]
    cells = [[row.cells[column] for row in rows] for column in kept]
    numbers = [[row.numbers[column] for row in rows] for column in kept]
    return Sheet(cells, numbers, lambda row, column: rows[column].line)
