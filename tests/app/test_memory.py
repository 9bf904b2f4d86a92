"""A command that runs out of memory says so in a line. Nothing is really allocated here."""

import pytest

import covpen_utils.extensions.applied.command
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
