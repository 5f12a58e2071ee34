import contextlib
import errno
import os
import stat
import tempfile
from pathlib import Path

import pytest

import lsi

LAW = lsi.Controller(D=1)
writers = pytest.mark.parametrize("write", [lsi.save, lsi.export_mat])
posix = pytest.mark.skipif(os.name != "posix", reason="needs owners, links and pipes")
as_root = pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="needs two users")


@contextlib.contextmanager
def another_user():
    os.seteuid(12345)
    try:
        yield
    finally:
        os.seteuid(0)


@pytest.fixture
def old():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o777)
        (Path(folder) / "old").write_text("precious")
        yield Path(folder) / "old"


@writers
def test_a_failed_write_keeps_the_old_file_and_names_it(write, old, monkeypatch):
    def full_disk(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space") as caught:
        write(LAW, old)
    assert caught.value.filename == str(old)
    assert [path.read_text() for path in old.parent.iterdir()] == ["precious"]


@writers
def test_a_read_only_file_stays(write, old):
    old.chmod(0o444)
    with pytest.raises(PermissionError, match=r"read-only.*old"):
        write(LAW, old)
    assert old.read_text() == "precious"


@posix
def test_the_mode_and_links_stay(old):
    old.chmod(0o640)
    (old.parent / "soft").symlink_to(old)
    lsi.save(LAW, old.parent / "soft")
    assert (stat.S_IMODE(old.stat().st_mode), (old.parent / "soft").is_symlink()) == (0o640, True)
    (old.parent / "hard").hardlink_to(old)
    for law in (lsi.Controller(0.5, 1, 1), LAW):  # a longer file, then a shorter one
        lsi.save(law, old)
        assert lsi.load(old.parent / "hard").order == law.order


@as_root
def test_the_owner_stays(old):
    os.chown(old, 4321, 4321)
    lsi.save(LAW, old)
    with another_user(), pytest.raises(PermissionError, match="old"):
        lsi.save(LAW, old)
    old.chmod(0o666)
    with another_user():
        lsi.save(lsi.Controller(0.5, 1, 1), old)
    assert (old.stat().st_uid, old.stat().st_gid, lsi.load(old).order) == (4321, 4321, 1)


@posix
@writers
def test_what_is_no_regular_file_stays(write, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path / "pipe", tmp_path):
        with pytest.raises(OSError, match="not a regular file"):
            write(LAW, path)
    assert (tmp_path / "pipe").is_fifo()
    with pytest.raises(IsADirectoryError):
        write(LAW, tmp_path)
    with pytest.raises(FileNotFoundError, match=r"folder does not exist.*missing"):
        write(LAW, tmp_path / "missing" / "file")


@writers
def test_a_folder_is_no_file_name(write, tmp_path):
    for path in (f"{tmp_path}/results/", f"{tmp_path}/results/."):
        with pytest.raises(OSError, match="names a folder"):
            write(LAW, path)
    assert not list(tmp_path.iterdir())


def test_a_file_that_is_mounted_is_overwritten_in_place(tmp_path, monkeypatch):
    def busy(*_):
        raise OSError(errno.EBUSY, "Device or resource busy")

    (path := tmp_path / "law").write_text("old")
    monkeypatch.setattr(Path, "replace", busy)
    lsi.save(LAW, path)
    assert lsi.load(path).D.is_close(LAW.D)
    assert list(tmp_path.iterdir()) == [path]
