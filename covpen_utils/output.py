"""Writing files so that none is left half written."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from covpen_utils.errors import InputError


def write_files(folder: str | Path, contents: Mapping[str, bytes]) -> None:
    """Write every file beside its place first, and only then move them all in."""
    folder = Path(folder)
    drafts = {folder / name: folder / f".{name}.{os.getpid()}.part" for name in contents}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            for (target, draft), data in zip(drafts.items(), contents.values(), strict=True):
                if target.is_dir():
                    raise InputError(f"Cannot write {str(target)!r}: it is a folder.")
                draft.write_bytes(data)
            for target, draft in drafts.items():
                draft.replace(target)
        finally:
            for draft in drafts.values():
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write to {str(folder)!r}: {error.strerror}.") from None


def to_csv(table: pd.DataFrame) -> str:
    """Return `table` as CSV, with an apostrophe before text that a spreadsheet would evaluate."""

    def shield(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and re.match(r"[=+\-@\t\r]", cell) else cell

    return table.map(shield).to_csv(index=False, float_format="%.10g", lineterminator="\n")
