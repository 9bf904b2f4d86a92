"""Formats whose columns have names and types: Stata, SPSS, SAS, Parquet and Feather."""

import codecs
import io
import re
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError, flag, listing
from covpen_utils.extensions.applied.io.cells import code_keys
from covpen_utils.extensions.applied.io.charsets import find_code_page
from covpen_utils.extensions.applied.io.grid import Remarks, check_size, missing_extra
from covpen_utils.extensions.applied.io.numerals import LONG_NUMBER
from covpen_utils.extensions.applied.io.stat_dates import convert_times
from covpen_utils.extensions.applied.labels import find_label, tidy

_READSTAT = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}


@dataclass
class Dataset:
    """A table as its library read it."""

    frame: pd.DataFrame
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    """The value labels of each column that has some."""


def read_dataset(data: bytes, kind: str, encoding: str | None, remarks: Remarks) -> Dataset:
    try:
        if kind in _READSTAT:
            return _read_stat(data, kind, encoding, remarks)
        return _read_arrow(data, kind)
    except InputError:
        raise
    except ImportError:
        raise missing_extra(f"a {kind} file") from None
    except Exception as error:  # a damaged file can fail anywhere in its library
        remedy = "Export it again, or save it as CSV."
        if re.search("encoding|character set|codec", str(error)):
            remedy = f"Name the encoding of its text with {flag('encoding')}."
        raise InputError(f"This is not a readable {kind} file ({error}). {remedy}") from None


def _read_stat(data: bytes, kind: str, encoding: str | None, remarks: Remarks) -> Dataset:
    """Read a Stata, SPSS or SAS file. Values that it declares as missing become NaN."""
    import pyreadstat

    read = getattr(pyreadstat, _READSTAT[kind])
    _, metadata = read(io.BytesIO(data), metadataonly=True, **_encoded(kind, "latin-1"))
    check_size((metadata.number_rows or 0) * metadata.number_columns, "cells")
    read = partial(read, disable_datetime_conversion=True)
    # Stata before version 14 (format 118) and SAS transport files do not declare their encoding.
    old_stata = kind == "Stata" and not re.match(rb".*?<release>1(1[89]|2)", data[:40])
    if not encoding and (old_stata or kind == "SAS transport"):
        encoding = _find_encoding(read(io.BytesIO(data), **_encoded(kind, "latin-1")), remarks)
    frame, metadata = read(io.BytesIO(data), **_encoded(kind, encoding))
    for name, shown in metadata.original_variable_types.items():
        if shown and metadata.readstat_variable_types[name] != "string":
            frame[name] = convert_times(frame[name], kind.split()[0], shown, remarks)
    return Dataset(frame, metadata.variable_value_labels)


def _encoded(kind: str, encoding: str | None) -> dict[str, str]:
    """Return pyreadstat's argument for an encoding, which may have any of Python's names."""
    if not encoding or kind == "SPSS portable":
        return {}
    return {
        "encoding": codecs.lookup(encoding).name.replace("_", "-").replace("mac-roman", "macintosh")
    }


def _find_encoding(content: tuple[pd.DataFrame, Any], remarks: Remarks) -> str:
    """Find the encoding of a file that was read as Latin-1, which keeps every byte."""
    frame, metadata = content
    labels = [label for own in metadata.variable_value_labels.values() for label in own.values()]
    cells = pd.unique(frame.select_dtypes(exclude="number").to_numpy().ravel())
    text = "\n".join(map(str, [*frame, *labels, *cells])).encode("latin-1")
    return (
        "utf-8" if text.decode(errors="ignore").encode() == text else find_code_page(text, remarks)
    )


def _read_arrow(data: bytes, kind: str) -> Dataset:
    import pyarrow as pa
    from pyarrow import parquet

    if kind == "Parquet":
        file = parquet.ParquetFile(pa.BufferReader(data))
        check_size(file.metadata.num_rows * file.metadata.num_columns, "cells")
        table = file.read()
    else:
        table = pa.ipc.open_file(data).read_all()
        check_size(table.num_rows * table.num_columns, "cells")
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}  # even with gaps
    frame = table.to_pandas(types_mapper=exact.get)
    for column in (table.schema.pandas_metadata or {}).get("columns", []):
        name, kind = column["name"], column["pandas_type"]
        if kind == "categorical" and name in frame and frame[name].dtype != "category":
            frame[name] = frame[name].astype(object).astype("category")  # lost for numbers
    return Dataset(frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True))


def values_of(column: pd.Series) -> Any:
    """Return floats, times or a Categorical as they are, and anything else as cells of text.

    Integers that a float would round are text too, since they may be ids.
    """
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(float, na_value=np.nan)
        if column.dtype.kind == "f" or not (np.abs(numbers) >= LONG_NUMBER).any():
            return numbers
    if column.dtype.kind == "M":
        return (column.dt.tz_convert(None) if column.dt.tz else column).array
    if column.dtype.kind == "m" or isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    return np.array(["" if pd.isna(cell) is True else str(cell) for cell in column], object)


def apply_labels(
    values: Array, labels: dict[Any, str], name: str, missing: list[Any], remarks: Remarks
) -> Any:
    """Replace codes by their value labels, as a Categorical in the order of the codes.

    Numbers of which only a few have labels are measurements, and are returned as they are.
    """
    column = pd.Series(values)
    if column.dtype.kind == "f":  # codes that were stored as text have become numbers
        codes = pd.to_numeric(pd.Series(list(labels), dtype=object), errors="coerce")
        labels = dict(zip(codes, labels.values(), strict=True))
    keys = code_keys(missing)
    absent = column.isin([code for code, label in labels.items() if keys & code_keys([label])])
    if absent.any():
        remarks.notes.append(f"Read {absent.sum()} in {name!r} as missing, by their value label.")
        values = (column := column.mask(absent)).to_numpy()
    present = sorted(column.dropna().unique())
    used = {code: tidy(labels[code]) for code in present if tidy(labels.get(code, ""))}
    if not used:
        return values
    unlabelled = [code for code in present if code not in used]
    ends = set(used) >= {present[0], present[-1]}  # as on a scale from "never" to "always"
    if column.dtype.kind == "f" and unlabelled and (len(unlabelled) >= len(used) or ends):
        shown = ", ".join(f"{code:g} is {label!r}" for code, label in list(used.items())[:4])
        (remarks.notes if ends and len(present) <= 11 else remarks.warnings).append(
            f"Column {name!r} was read as numbers, since only some values have labels: {shown}. "
            "If one stands for a missing value, name it with --na-values (in Python, na_values=)."
        )
        return values
    if unlabelled:
        remarks.notes.append(f"Column {name!r} has no label for {listing(map(tidy, unlabelled))}.")
    names = {code: used.get(code, tidy(code)) for code in present}
    return pd.Categorical(column.map(names), list(dict.fromkeys(names.values())))


def distinct_labels(labels: dict[Any, str]) -> dict[Any, str]:
    """Add its code to each label that several codes share, as two patients may share a name."""
    uses = Counter(map(tidy, labels.values()))
    return {
        code: f"{label} ({tidy(code)})" if uses[tidy(label)] > 1 else label
        for code, label in labels.items()
    }


def label_of(value: Any, column: Any, table: Any) -> Any:
    """Replace a code, or each of several, by its value label in a table from `read_table`."""
    columns = getattr(table, "attrs", {}).get("value_labels", {})
    labels = columns.get(find_label(column, columns), {})
    if pd.api.types.is_list_like(value):
        return [label_of(one, column, table) for one in value]
    if value is None or not labels or find_label(value, labels.values()):
        return value
    if isinstance(value, str) and "," in value:
        return label_of(value.split(","), column, table)
    return labels.get(find_label(value, labels), value)
