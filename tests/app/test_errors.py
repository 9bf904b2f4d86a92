"""A command that runs out of memory, or loses its pipe, ends tidily. Nothing is allocated here."""

import errno
from contextlib import nullcontext
from unittest.mock import Mock

import pytest

import covpen_utils.extensions.applied.command
from covpen_utils.app import cli
from covpen_utils.app.cli import main


@pytest.mark.parametrize(
    ("cause", "start"),
    [
        ("Unable to allocate 4 EiB", "Out of memory (Unable to allocate 4 EiB). "),  # from NumPy
        ("", "Out of memory. "),  # Python itself gives no cause
    ],
)
def test_debias_without_memory(tmp_path, monkeypatch, capsys, cause, start):
    def debias_file(**options):
        raise MemoryError(cause)

    monkeypatch.setattr(covpen_utils.extensions.applied.command, "debias_file", debias_file)
    assert main(["debias", "table.csv", "--outcome", "y", "--out", str(tmp_path)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"covpen: {start}")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("platform", "is_closed_pipe"), [("win32", True), ("linux", False)])
def test_on_windows_an_invalid_argument_is_a_closed_pipe(monkeypatch, platform, is_closed_pipe):
    monkeypatch.setattr(cli, "_run", Mock(side_effect=OSError(errno.EINVAL, "Invalid argument")))
    monkeypatch.setattr(cli, "sys", Mock(platform=platform))
    monkeypatch.setattr(cli, "os", Mock())
    with nullcontext() if is_closed_pipe else pytest.raises(OSError, match="Invalid"):
        assert cli.main(["init", "folder"]) == 1
