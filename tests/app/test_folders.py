"""A folder that cannot be written to is refused in a line, before any work."""

import os

import pytest

import covpen_utils.extensions.applied.command
from covpen_utils.app import catalogue, reproduce
from covpen_utils.app.cli import main

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX users and permissions")
COMMANDS = {
    "reproduce": ["reproduce", "--only", "03", "--out"],
    "debias": ["debias", "table.csv", "--outcome", "y", "--out"],
    "init": ["init"],
}


@pytest.fixture
def ordinary_user(tmp_path, monkeypatch):
    """Work in `tmp_path`. Root ignores permissions, so it becomes another user meanwhile."""
    notebook = catalogue.catalogue()["03"]
    assert notebook.defaults  # read now, since that user may not be able to
    monkeypatch.setattr(reproduce, "select", lambda _: [notebook])
    (tmp_path / "01_any.ipynb").touch()
    monkeypatch.setattr(catalogue, "FOLDER", catalogue.Path())
    monkeypatch.chdir(tmp_path)
    tmp_path.chmod(0o777)
    user = os.geteuid()
    os.seteuid(user or 65534)
    yield
    os.seteuid(user)


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("out", ["locked", "locked/below"])
@pytest.mark.parametrize("mode", [0o555, 0o666], ids=["read-only", "unsearchable"])
def test_a_locked_folder(ordinary_user, monkeypatch, capsys, command, out, mode):
    monkeypatch.delattr(reproduce, "open_runner")
    monkeypatch.delattr(covpen_utils.extensions.applied.command, "debias_file")
    os.mkdir("locked", mode)
    assert main([*COMMANDS[command], out]) == 1
    message = f"covpen: Cannot write to {out!r}: Permission denied. Choose another folder.\n"
    assert capsys.readouterr() == ("", message)
