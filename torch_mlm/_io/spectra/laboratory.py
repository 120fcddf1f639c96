"""What a laboratory's software exports: raw channels beside the result, an axis to each sample, and JCAMP-DX."""

import io
import re
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import NamedTuple

import numpy as np

from ..._common.errors import InputError
from ..._common.remarks import Topic, listed, some_of
from ..band_names import words_of
from ..quantity import Quantity, quantity_in
from ..source import File
from ..table import Row, is_number
from ..wavelengths import in_nanometres
from .base import Hint, Spectra, SpectraFormat
from .titles import AXIS, METADATA, are_wavelengths, only_reflectance

# The words of each channel's title. Ocean Optics has only their first letters.
_ROLES = {
    "dark": r"d|(dark|background)( ref(erence)?)?",
    "white": r"r|(white )?ref(erence)?|white|blank|lamp",
    "target": r"s|sample|scope|target|",
    "result": r"p|processed",
    "other": r"scope corrected.*|pixels?( number)?",
}
_FILLER = re.compile(r"counts?|dn|raw|rad(iance)?|spectrum|data|intensity|signal|current")
_LEAST_COUNTS = 200  # Percent stays below this.
_ROWS_IN_A_RUN = 3  # The numbers start where so many rows hold mostly those.
_TITLE_ROWS = 2  # Units may stand below the titles.
_MOST_REPEATED = 0.1  # Of a sample's wavelengths. A long table repeats them all.


class _Channel(NamedTuple):
    title: str  # with its unit
    name: str  # of its sample, where the file gives one
    wavelengths: np.ndarray  # nm
    values: np.ndarray

    @property
    def role(self) -> str | None:
        title = re.sub(r"\[.*?\]", "", self.title)
        words = " ".join(word for word in words_of(title) if not _FILLER.fullmatch(word))
        if "%" not in title and (role := next((role for role in _ROLES if re.fullmatch(_ROLES[role], words)), None)):
            return "target" if role == "result" and self.holds_counts else role if title else None
        return "result" if quantity_in([self.title]) else "other" if METADATA.fullmatch(self.title) else None

    @property
    def holds_counts(self) -> bool:
        return "count" in self.title.lower() or np.nanmedian(self.values) > _LEAST_COUNTS


def read_export(rows: list[Row]) -> Spectra | None:
    """The spectra of a table that has raw channels, or several columns of wavelengths. None for any other table."""
    numeric = [sum(map(is_number, row.numbers)) > max(row.numbers.count(None), 1) for row in rows]
    start = next((top for top in range(len(rows) - _ROWS_IN_A_RUN) if all(numeric[top : top + _ROWS_IN_A_RUN])), None)
    if start is None:
        return None
    body = [row for row, is_numeric in zip(rows[start:], numeric[start:], strict=True) if is_numeric]
    while len(body) > _ROWS_IN_A_RUN and body[-1].numbers[0] is None:  # Totals and settings may follow the numbers.
        body.pop()
    width = max(len(row.cells) for row in body)
    table = np.array([row.numbers + [np.nan] * (width - len(row.numbers)) for row in body], float).T
    titles, names = _titles_above(rows[:start], width)

    axes = [column for column in range(width) if _is_axis(titles[column], table[column], table[0])]
    filled = [column for column in range(width) if column not in axes and np.isfinite(table[column]).any()]
    samples = []
    for axis, own in _columns_by_axis(axes, filled).items():
        known = np.isfinite(table[axis])
        wavelengths = in_nanometres(table[axis, known], titles[axis])
        if wavelengths is not None:
            samples.append([_Channel(titles[j], names[j] or names[axis], wavelengths, table[j, known]) for j in own])
    found = _measured(samples[0]) if len(samples) == 1 else None
    if len(samples) > 1:
        found = _side_by_side([own for channels in samples for own in channels if own.role != "other"])

    for row in rows[start:] if found else ():
        words = [row.cells[j] for j in (*axes, *filled) if j < len(row.cells) and row.numbers[j] is None]
        if words and row.line <= body[-1].line and any(map(is_number, row.numbers)):
            raise InputError(f"On line {row.line}, {words[0]!r:.60} is no number. Correct it, or leave the cell empty.")
    return found


def _titles_above(above: list[Row], width: int) -> tuple[list[str], list[str]]:
    """Each column's title with its unit, and what stands above that."""

    def padded(row: Row) -> list[str]:
        return [*row.cells, *[""] * width][:width]

    def could_be_titles(row: Row) -> bool:
        return len(row.cells) >= width and any(cell == "W" or AXIS.search(cell) for cell in row.cells)

    last = range(max(len(above) - _TITLE_ROWS, 0), len(above))
    top = next((number for number in last if could_be_titles(above[number])), None)
    if top is None:  # The samples' names may still stand there.
        return [""] * width, padded(above[-1]) if above else [""] * width
    titles = [" ".join(cells).strip() for cells in zip(*map(padded, above[top:]), strict=True)]
    return titles, padded(above[top - 1]) if top else [""] * width


def _columns_by_axis(axes: list[int], columns: list[int]) -> dict[int, list[int]]:
    """Values follow their axis, unless the table ends with one. A column before the first axis goes with that."""
    if not axes or not columns:
        return {}
    follow = axes[-1] < columns[-1]
    found: dict[int, list[int]] = {}
    for column in columns:
        before, after = [axis for axis in axes if axis < column], [axis for axis in axes if axis > column]
        found.setdefault(before[-1] if follow and before else after[0], []).append(column)
    return found


def _is_axis(title: str, values: np.ndarray, first: np.ndarray) -> bool:
    is_like_first = np.allclose(values, first, 0.01, equal_nan=True)
    is_meant = title == "W" or AXIS.search(title) or (is_like_first and not quantity_in([title]))
    known = values[np.isfinite(values)]
    return bool(is_meant and are_wavelengths(known.tolist()) and len(set(known)) > (1 - _MOST_REPEATED) * len(known))


def _measured(channels: Sequence[_Channel]) -> Spectra | None:
    """The one spectrum that raw channels stand for, if these are such. Materials too may be named white and dark."""
    roles = [channel.role for channel in channels]
    by_role = {role: channels[roles.index(role)] for role in roles}
    raw = [channel for channel, role in zip(channels, roles, strict=True) if role in ("dark", "white", "target")]
    are_counts = any(channel.holds_counts for channel in raw)
    titles = listed(channel.title for channel in channels)
    if None in roles and not (are_counts and {"dark", "white"} <= set(roles)):
        return None
    if "result" in roles and raw:
        results = [channel for channel, role in zip(channels, roles, strict=True) if role == "result"]
        spectra = _side_by_side(results)
        spectra.names = None if len(spectra.values) == 1 else spectra.names
        spectra.remarks.note(f"The raw columns {listed(channel.title for channel in raw)} were left out.")
        return spectra
    if None in roles or (are_counts and roles.count("target") > 1):
        raise InputError(
            f"Its columns {titles:.200} seem to be counts beside their references. Divide each sample by the white "
            "one, or if they are all reflectance, give the references other names."
        )
    if "target" not in roles or not are_counts:
        return None
    target = by_role["target"]
    dark = by_role["dark"].values if "dark" in roles else 0
    span = by_role["white"].values - dark if "white" in roles else np.zeros(1)
    if not (span > 0).any():
        is_stated = "count" in target.title.lower() or len(raw) > 1
        return Spectra(target.values[None], target.wavelengths, quantity=Quantity.COUNTS) if is_stated else None
    ratio = (target.values - dark) / np.where(span > 0, span, np.nan)
    spectra = Spectra(ratio[None], target.wavelengths, scale=1.0, quantity=Quantity.REFLECTANCE)
    spectra.remarks.note(f"Reflectance was computed from the columns {titles}.", topic=Topic.SCALE)
    return spectra


def _side_by_side(channels: Sequence[_Channel]) -> Spectra:
    """On all their wavelengths together. A spectrum is linear between its own points, as resampling takes it to be."""
    baselines = [channel.name for channel in channels if channel.name.lower().startswith("baseline")]
    channels = [channel for channel in channels if channel.name not in baselines] or channels
    wavelengths = channels[0].wavelengths
    values = [channel.values for channel in channels]
    if not all(np.array_equal(channel.wavelengths, wavelengths) for channel in channels):
        wavelengths = np.unique(np.concatenate([channel.wavelengths for channel in channels]))
        rising = [(channel, channel.wavelengths.argsort()) for channel in channels]
        values = [np.interp(wavelengths, own.wavelengths[at], own.values[at], np.nan, np.nan) for own, at in rising]
    names = [own.name if own.name and (own.role or not own.title) else own.title or own.name for own in channels]
    spectra = Spectra(np.array(values), wavelengths, names if any(names) else None)
    if baselines:
        spectra.remarks.note(f"These were taken for the instrument's baselines, and left out: {some_of(baselines)}.")
    return only_reflectance(spectra, [[channel.title] for channel in channels])


def _claims_jcamp(file: File) -> bool:
    return bool(re.match(r"\s*(\$\$.*\s+)*##(TITLE|JCAMP)", file.head, re.IGNORECASE))


def _read_jcamp(file: File, hint: Hint) -> Spectra:
    """Each block that holds data is a spectrum, or a channel of one."""
    text = re.sub(r"\$\$.*", "", file.text)
    blocks = re.split(r"(?im)^(?=##TITLE)", text)
    channels = [_jcamp_block(block) for block in blocks if re.search(r"(?im)^##XY ?(DATA|POINTS)", block)]
    promised = re.search(r"(?im)^##BLOCKS *= *(\d+)", text)
    if not channels:
        raise InputError("It is JCAMP-DX, but holds no spectrum as XYDATA or XYPOINTS. Export it as two columns.")
    if promised and len(blocks) - 2 < int(promised[1]):  # Nothing stands before the first, which only links the others.
        raise InputError(f"It promises {promised[1]} blocks of JCAMP-DX, but ends before them. Copy it again.")
    by_description = [channel._replace(title=channel.name.rpartition(":")[2]) for channel in channels]
    return (_measured(by_description) if len(channels) > 1 else None) or _side_by_side(channels)


def _jcamp_block(text: str) -> _Channel:
    import jcamp

    if re.search(r"(?m)^\d+,\d+[,;]? +-?\d+,\d+", text):  # Some programs write their computer's decimal commas.
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    with redirect_stdout(io.StringIO()):  # The library prints what it finds wrong, and goes on.
        block = jcamp.read([line.strip() + "\n" for line in text.split("\n")])
    if not len(block["y"]) == len(block["x"]) == block.get("npoints", len(block["x"])):
        raise InputError(
            f"Its JCAMP-DX header promises {block.get('npoints')} values, but {len(block['y'])} were read. Copy it "
            "again, or export it as two columns."
        )
    wavelengths = in_nanometres(block["x"], str(block.get("xunits", "")))
    if wavelengths is None:
        raise InputError("Its JCAMP-DX axis holds no wavelengths. Export it in nm, µm or cm-1.")
    units = str(block.get("yunits", ""))
    return _Channel(units if quantity_in([units]) else "", str(block.get("title", "")), wavelengths, block["y"])


JCAMP_DX = SpectraFormat(_claims_jcamp, _read_jcamp)
