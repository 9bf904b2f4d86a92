"""Open a file, unpack it, and choose its reader by its first bytes."""

import bz2
import gzip
import io
import lzma
import re
import sys
import tarfile
import zipfile
from pathlib import Path
from typing import Any

from covpen_utils.errors import InputError, listing
from covpen_utils.extensions.applied.io.charsets import to_utf8
from covpen_utils.extensions.applied.io.delimited import TextGrid
from covpen_utils.extensions.applied.io.grid import MAX_BYTES, Grid, Remarks, check_size
from covpen_utils.extensions.applied.io.stat_formats import Dataset, read_dataset
from covpen_utils.extensions.applied.io.workbooks import read_workbook

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh\d1AY&SY",
    "xz": rb"\xfd7zXZ",
    "zip": rb"PK\x03\x04",
    "tar": rb".{257}ustar[\0 ][0 ][0\0]",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb".{0,200}SPSS PORT FILE",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "Parquet": rb"PAR1\x15",
    "Feather": rb"ARROW1\0",
    "an R data file": rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]",
    "a Zstandard archive": rb"\x28\xb5\x2f\xfd",
    "a 7z archive": rb"7z\xbc\xaf",
    "a PDF document": rb"%PDF-",
    "an SQLite database": rb"SQLite format 3\0",
    "HTML or XML": rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)\b)",
    "JSON": rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:',
}
_STREAMS: dict[str, Any] = {"gzip": gzip, "bzip2": bz2, "xz": lzma}
_DATASETS = ("Stata", "SPSS", "SAS", "Parquet", "Feather")


def read_file(
    path: str | Path, encoding: str | None, sheet: str | None, remarks: Remarks
) -> Grid | Dataset:
    """Return the cells of a text file or a worksheet, or the named columns of other formats."""
    data, kind = _unpack(_read_bytes(Path(path)))
    if kind in ("xlsx", "xls", "xlsb", "ods"):
        return read_workbook(data, kind, sheet, remarks)
    if kind != "text" and not kind.startswith(_DATASETS):
        raise InputError(f"This is {kind}, which is not read. Save the table as CSV or xlsx.")
    if sheet:
        raise InputError("Only a workbook, such as an xlsx file, has sheets.")
    if kind != "text":
        return read_dataset(data, kind, encoding, remarks)
    data = to_utf8(data, encoding, remarks)
    return TextGrid(data)


def _read_bytes(path: Path) -> bytes:
    """Read once and never seek, since the path may be a pipe."""
    try:
        if str(path) == "-" and not path.exists():
            return _read_within_limit(sys.stdin.buffer)
        path = path if path.exists() else path.expanduser()
        check_size(path.stat().st_size)
        with path.open("rb") as file:
            return _read_within_limit(file)
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or "No such file or directory"
        raise InputError(f"Cannot read {str(path)!r}: {cause}.{_where_searched(path)}") from None


def _where_searched(path: Path) -> str:
    """Name the folder from which a relative path starts, which Jupyter does not show."""
    if path.is_absolute() or str(path).startswith("~"):
        return ""
    try:
        folder = str(Path.cwd())
    except OSError:
        return " The working folder no longer exists."
    return f" The path was taken from the folder {folder!r}. Give it from there, or in full."


def _read_within_limit(file: Any) -> bytes:
    data = file.read(MAX_BYTES + 1)
    check_size(len(data))
    return data


def _unpack(data: bytes) -> tuple[bytes, str]:
    """Return the bytes inside any compression, and the name of their format."""
    for _ in range(4):
        head = data[:512]
        kind = next((k for k, mark in _SIGNATURES.items() if re.match(mark, head, re.S)), "text")
        try:
            if kind in _STREAMS:
                data = _read_within_limit(_STREAMS[kind].open(io.BytesIO(data)))
            elif kind == "tar":
                with tarfile.open(fileobj=io.BytesIO(data)) as tar:
                    data = _read_within_limit(
                        tar.extractfile(_single_file([x.name for x in tar if x.isfile()]))
                    )
            elif kind == "zip":
                with zipfile.ZipFile(io.BytesIO(data)) as archive:
                    check_size(sum(item.file_size for item in archive.infolist()))
                    if workbook := _workbook_kind(archive.namelist()):
                        return data, workbook
                    data = _read_within_limit(archive.open(_single_file(archive.namelist())))
            else:
                return data, kind
        except InputError:
            raise
        except Exception as error:  # each library has errors of its own
            what = "xlsx workbook or zip" if kind == "zip" else kind
            raise InputError(
                f"This is not a readable {what} file ({error}). It may be cut short or encrypted."
            ) from None
    raise InputError("The file is compressed several times over. Unpack it first.")


def _workbook_kind(names: list[str]) -> str | None:
    parts = {"xl/workbook.bin": "xlsb", "[Content_Types].xml": "xlsx", "content.xml": "ods"}
    paths = [name.replace("\\", "/") for name in names]
    return next((kind for part, kind in parts.items() if part in paths), None)


def _single_file(names: list[str]) -> str:
    """Return the one file in an archive, apart from folders and what macOS adds."""
    files = [name for name in names if not re.search(r"/$|(^|/)(\._|\.DS_Store)", name)]
    if len(files) != 1:
        raise InputError(
            f"The archive must hold one file, but has {listing(files) or 'none'}. Unpack it, and "
            "name the table."
        )
    return files[0]
