"""Moved to `_io.table`."""

from ..spectra.tables import WORKBOOK
from ..table import sheets_of

claims = WORKBOOK.claims
sheets = sheets_of
