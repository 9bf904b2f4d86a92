"""Where the rows and fields of delimited text lie.

pandas tells neither a row's line nor its number of fields, and pads short rows silently. Array
operations on the bytes find both in less time than it takes to parse them.
"""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from covpen_utils.errors import Array, InputError
from covpen_utils.extensions.applied.io.grid import check_size

MAX_CELL_LENGTH = 131_072
NEWLINE, _SPACE, _QUOTE = b'\n "'
_BLOCK = 250_000  # bytes at a time, which keeps the temporary arrays small


class Rows(NamedTuple):
    """Arrays with one entry for each row that is not empty."""

    lines: Array
    """The line of the file on which the row starts."""
    starts: Array
    """The offset of its first byte."""
    stops: Array
    """The offset of the delimiter or line end after its last filled field."""
    widths: Array
    """The number of its fields."""
    used_widths: Array
    """The number of its fields up to the last filled one."""
    filled: Array
    """The number of its filled fields."""


def locate(data: bytes, delimiter: str) -> Rows:
    """Find the rows of UTF-8 text whose every line ends in LF."""
    text, mark = np.frombuffer(data, np.uint8), ord(delimiter)
    check_size(sum(int(np.count_nonzero(text == byte)) for byte in (NEWLINE, mark)), "cells")
    breaks = np.flatnonzero(text == NEWLINE)
    quotes = _quotes(data, mark) if b'"' in data else np.array([], int)
    edges = [0]
    while edges[-1] < len(data):
        end = data.index(b"\n", min(edges[-1] + _BLOCK, len(data) - 1))
        while (passed := np.searchsorted(quotes, end)) % 2:  # a block must not end inside a cell
            end = data.index(b"\n", quotes[passed])
        edges.append(end + 1)
    blocks = []
    for start, stop in pairwise(edges):
        first, last = np.searchsorted(breaks, [start, stop])
        own = quotes[slice(*np.searchsorted(quotes, [start, stop]))] - start
        rows = _locate_block(text[start:stop], mark, own, breaks[first:last] - start, first + 1)
        rows = rows._replace(starts=rows.starts + start, stops=rows.stops + start)
        blocks.append(np.array(rows, np.int32))
    return Rows(*np.hstack(blocks))


def _locate_block(text: Array, mark: int, quotes: Array, breaks: Array, line: int) -> Rows:
    ending = (text == mark) | (text == NEWLINE)
    content = (text > _SPACE) & (text != _QUOTE) & ~ending
    if len(quotes):
        runs = np.diff(quotes, prepend=0, append=len(text))
        ending &= np.repeat(np.arange(len(runs), dtype=np.uint8) & 1 == 0, runs)
    ends = np.flatnonzero(ending)
    starts = np.insert(ends[:-1] + 1, 0, 0)
    for field in np.flatnonzero(ends - starts > MAX_CELL_LENGTH):
        length = len(text[starts[field] : ends[field]].tobytes().decode())
        if length > MAX_CELL_LENGTH:
            raise InputError(
                f"A cell on line {line + np.searchsorted(breaks, starts[field])} is too long: it "
                f"has {length:,} characters, and the limit is {MAX_CELL_LENGTH:,}. Shorten it, or "
                "remove its column."
            )
    filled = content[starts + (text[starts] == _QUOTE)]
    if (~filled & (ends - starts > 2 * (text[starts] == _QUOTE))).any():  # it starts with a space
        filled = np.logical_or.reduceat(content, starts)
    last = np.flatnonzero(text[ends] == NEWLINE)
    first = np.insert(last[:-1] + 1, 0, 0)
    running = np.cumsum(filled)
    counts = np.diff(running[last], prepend=0)
    first, last, counts = (values[counts > 0] for values in (first, last, counts))
    last_filled = np.flatnonzero(filled)[running[last] - 1]
    lines = line + np.searchsorted(breaks, starts[first])
    return Rows(
        lines, starts[first], ends[last_filled], last - first + 1, last_filled - first + 1, counts
    )


def _quotes(data: bytes, delimiter: int) -> Array:
    """Return the offsets at which quoted text opens and closes, in turn."""
    text = np.frombuffer(data, np.uint8)
    marks = np.flatnonzero(text == _QUOTE)
    is_edge = np.isin(np.arange(256), [delimiter, NEWLINE, _QUOTE])
    before, after = text[marks[::2] - 1], text[marks[1::2] + 1]
    if len(marks) % 2 == 0 and is_edge[before].all() and is_edge[after].all():
        return marks
    # Some marks are ordinary characters, as in 5" disk. Only one that starts a field opens a quote.
    edge, found = re.escape(bytes([delimiter])), []
    for quote in re.finditer(rb'(?<![^\n%s]) *+("(?:[^"]++|"")*+)("?)' % edge, data):
        # A cell may span lines, but a stray mark must not swallow them.
        if not quote[2] or (b"\n" in quote[1] and not is_edge[data[quote.end()]]):
            line = data.count(b"\n", 0, quote.start()) + 1
            raise InputError(f"A quotation mark on line {line} is not closed.")
        found += [quote.start(1), quote.start(2)]
    return np.array(found, dtype=int)
