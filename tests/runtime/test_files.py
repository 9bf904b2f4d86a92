import errno
import os
import stat
from pathlib import Path

import pytest

from covpen_utils import InputError
from covpen_utils.runtime.files import check_writable, write_files

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and paths")


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_is_named_and_keeps_its_permissions(tmp_path, mode):
    (tmp_path / "plain").touch()
    (tmp_path / "old").touch()
    (tmp_path / "old").chmod(mode)
    assert write_files(tmp_path, {"old": b"1", "new": b"2"}) == ["old"]
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()}
    assert modes == {"old": mode, "new": modes["plain"], "plain": modes["plain"]}
    assert (tmp_path / "old").read_bytes() == b"1"


@posix_only
def test_a_replaced_file_keeps_its_group(tmp_path):
    groups = {12345} if os.geteuid() == 0 else set(os.getgroups()) - {os.getegid()}
    if not groups:
        pytest.skip("this user has one group only")
    (tmp_path / "old").touch()
    os.chown(tmp_path / "old", -1, group := min(groups))
    write_files(tmp_path, {"old": b""})
    assert (tmp_path / "old").stat().st_gid == group


def test_one_bad_target_leaves_all_as_they_were(tmp_path):
    (tmp_path / "a").write_text("old", "utf-8")
    (tmp_path / "b").mkdir()
    with pytest.raises(InputError, match="it is a folder"):
        write_files(tmp_path, {"a": b"new", "b": b"new"})
    assert sorted(os.listdir(tmp_path)) == ["a", "b"]
    assert (tmp_path / "a").read_text("utf-8") == "old"


def test_a_file_that_is_open_in_excel_is_named_and_all_stay_as_they_were(tmp_path, monkeypatch):
    def replace_as_on_windows(source, target):
        if Path(target).name == "open.csv":
            raise PermissionError(errno.EACCES, "Access is denied")
        os.replace(source, target)

    write_files(tmp_path, {"a.png": b"old", "open.csv": b"old"})
    monkeypatch.setattr(Path, "replace", replace_as_on_windows)
    with pytest.raises(InputError, match=r"open\.csv': Access is denied\. If it is open in Excel"):
        write_files(tmp_path, {"a.png": b"new", "open.csv": b"new"})
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old", b"old"]


@posix_only
def test_the_longest_name_that_a_file_may_have(tmp_path):
    write_files(tmp_path, {"x" * 255: b""})
    assert os.listdir(tmp_path) == ["x" * 255]


def test_the_check_leaves_nothing_behind(tmp_path):
    check_writable(tmp_path / "not" / "yet")
    assert os.listdir(tmp_path) == []
    with pytest.raises(InputError, match="Not a directory" if os.name == "posix" else "Cannot"):
        check_writable(Path(__file__, "below"))
