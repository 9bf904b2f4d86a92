"""What the readers of all formats share: the limits, the remarks, and rows of cells."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from covpen_utils.errors import Array, InputError

MAX_BYTES = 100_000_000
"""The largest file that is read; for a compressed one, its size once unpacked."""
MAX_CELLS = 20_000_000

Cell = str | float


@dataclass
class Remarks:
    """`notes` say what was skipped or assumed; `warnings`, what may change a result's meaning."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def check_size(size: int, unit: str = "bytes") -> None:
    if size > (limit := MAX_BYTES if unit == "bytes" else MAX_CELLS):
        raise InputError(
            f"The table is past the size limit of {limit:,} {unit}. Keep fewer rows or columns, "
            "or load it in Python and call debias."
        )


def missing_extra(kind: str) -> InputError:
    return InputError(
        f"Reading {kind} needs the extra 'formats'. Install it with pip install "
        "'covpen[formats]' (in a checkout, '.[formats]'), or save the table as CSV."
    )


class Grid(ABC):
    """The rows of a text file or a worksheet that are not empty, counted from 0."""

    lines: Array
    """Each row's line number."""
    filled: Array
    """How many of each row's cells are not empty."""
    delimiter: str | None = None
    as_text: frozenset[int] = frozenset()

    @abstractmethod
    def row(self, row: int) -> dict[int, Cell]:
        """Return the tidy cells that are not empty, by position."""

    @abstractmethod
    def starts_with_hash(self) -> Array:
        """Return the mask of the rows that start with #, as a comment does."""

    @abstractmethod
    def without(self, rows: list[int]) -> "Grid":
        """Return the grid of the other rows, which keep their line numbers."""

    @abstractmethod
    def columns(self, rows: range, named: list[int], decimal: str | None) -> dict[int, Array]:
        """Return the columns at the positions `named`, and any other that is not empty.

        Each is an array of cells. If the `decimal` mark is given, a column of plain numbers may
        come as floats instead, unless its position is in `as_text`.
        """

    def align(self, header: int, rows: range, remarks: Remarks) -> dict[int, Cell]:
        """Return the names in row `header`, by the position of their columns in `rows`."""
        return self.row(header)

    def may_have_decimals(self, rows: range) -> bool:
        """Return False if `columns` gives the same result for either decimal mark."""
        return False
