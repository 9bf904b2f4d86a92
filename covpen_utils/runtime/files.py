"""Writing files so that none is left half written."""

import os
import re
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

import pandas as pd

from covpen_utils.errors import InputError


class FileInUseError(InputError):
    """A file cannot be replaced, as on Windows while a program has it open."""


def expand(path: str | Path) -> Path:
    """Return `path` with the home folder in place of a leading ``~``, as a shell would."""
    return Path(os.path.expanduser(path))


def check_writable(folder: Path) -> None:
    """Raise unless files can be written to `folder`, which need not exist yet and is not made."""
    with _writing_to(folder):
        probe = _draft(next((path for path in (folder, *folder.parents) if path.exists()), folder))
        probe.touch()
        probe.unlink()


def write_files(folder: str | Path, contents: Mapping[str, bytes]) -> list[str]:
    """Write every file under a temporary name, and rename them once all are complete.

    Returns the names of the files that were replaced. These keep their permissions.
    """
    folder, replaced = expand(folder), []
    drafts = {name: _draft(folder) for name in contents}
    with _writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            for name, draft in drafts.items():
                if (target := folder / name).is_dir():
                    raise InputError(f"Cannot write {str(target)!r}: it is a folder.")
                old = target.stat() if target.exists() else None
                draft.touch(0o600 if old else 0o666)  # private until it has the old file's mode
                draft.write_bytes(contents[name])
                if old:
                    _rename(target, target)  # a trial, so that no file is replaced if one is open
                    _inherit(draft, old)
                    replaced.append(name)
            for name, draft in drafts.items():
                _rename(draft, folder / name)
        finally:
            for draft in drafts.values():
                draft.unlink(missing_ok=True)
    return replaced


def _draft(folder: Path) -> Path:
    return folder / f".covpen-{uuid4().hex}.part"


def _rename(source: Path, target: Path) -> None:
    try:
        source.replace(target)
    except PermissionError as error:  # Windows renames no file that is open, not even to itself
        advice = "If it is open in Excel or another program, close it and try again."
        message = f"Cannot replace {str(target)!r}: {error.strerror}. {advice}"
        raise FileInUseError(message) from None


def _inherit(draft: Path, old: os.stat_result) -> None:
    """Copy the group, the owner and the mode, as far as this user and file system allow."""
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(draft, -1, old.st_gid)
            os.chown(draft, old.st_uid, -1)
    with suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))


@contextmanager
def _writing_to(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {str(folder)!r}: {error.strerror}. Choose another folder."
        ) from None


def to_csv(table: pd.DataFrame) -> str:
    """Return `table` as CSV, with an apostrophe before text that a spreadsheet would evaluate."""

    def escape(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and re.match(r"[=+\-@\t\r]", cell) else cell

    return table.map(escape).to_csv(index=False, float_format="%.10g", lineterminator="\n")
