"""An opt-in store of finished results."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import joblib
import numpy as np
import scipy

from covpen_utils import _version
from covpen_utils.runtime.files import FileInUseError, check_writable, expand, write_files

T = TypeVar("T")


def cached(
    folder: str | Path, key: Any, compute: Callable[[], T], still_holds: Callable[[T], bool]
) -> T:
    """Return compute(), or else the result in `folder` for this `key`, if that `still_holds`.

    The versions of the packages are part of the key. Each result has a file of its own, so runs
    can share the folder, and damage stays local. The file starts with a checksum, because a damaged
    pickle can still load.
    """
    versions = _version.__version__, np.__version__, scipy.__version__
    name = f"covpen-{joblib.hash((key, versions))}.pkl"
    stored = _read(expand(folder) / name)
    if stored is not None and still_holds(stored):
        return stored
    check_writable(expand(folder))  # before the work, rather than after it
    result = compute()
    payload = pickle.dumps(result)
    with suppress(FileInUseError):  # on Windows, while another run reads that entry
        write_files(folder, {name: _checksum(payload) + b"\n" + payload})
    return result


def _read(path: Path) -> Any:
    """Return the result in this file, or None if there is no intact one."""
    try:
        checksum, _, payload = path.read_bytes().partition(b"\n")
    except OSError:
        return None
    return pickle.loads(payload) if checksum == _checksum(payload) else None


def _checksum(payload: bytes) -> bytes:
    return hashlib.sha256(payload).hexdigest().encode()
