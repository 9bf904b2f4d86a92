"""An opt-in store of a sweep's finished points."""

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
from covpen_utils.runtime.files import check_writable, expand, write_files

T = TypeVar("T")


def cached(folder: str | Path, setting: Any, code: str, compute: Callable[[], T]) -> T:
    """Return compute(), from `folder` if an intact result for the same inputs is there.

    The inputs are the `setting`, the fingerprint of the `code` and its models, and the versions.
    Each result has a file of its own, so runs can share the folder, and damage stays local. The
    file starts with a checksum, because a damaged pickle can still load.
    """
    versions = _version.__version__, np.__version__, scipy.__version__
    name = f"covpen-{joblib.hash((setting, code, versions))}.pkl"
    with suppress(OSError):
        checksum, _, payload = (expand(folder) / name).read_bytes().partition(b"\n")
        if checksum == _checksum(payload):
            return pickle.loads(payload)
    check_writable(expand(folder))  # before the work, rather than after it
    result = compute()
    payload = pickle.dumps(result)
    write_files(folder, {name: _checksum(payload) + b"\n" + payload})
    return result


def _checksum(payload: bytes) -> bytes:
    return hashlib.sha256(payload).hexdigest().encode()
