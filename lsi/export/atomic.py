"""Write a file completely or not at all, and leave everything else about it as it was."""

import errno
import os
import stat
import uuid
from pathlib import Path

PathLike = str | os.PathLike[str]

_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_MOUNTED = (errno.EBUSY, errno.EXDEV, errno.EROFS)  # by itself, as into a container


def write_whole(path: PathLike, content: bytes) -> None:
    """Give the regular file at `path` this content. An `OSError` names `path` as it was given."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a str or a Path, not {type(path).__name__}")
    try:
        if os.path.basename(path) in ("", os.curdir, os.pardir):
            raise OSError(errno.EISDIR, "cannot write, since this names a folder; add a file name")
        _write(Path(os.path.realpath(path)), content)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None


def _write(target: Path, content: bytes) -> None:
    """Replace the `target`, unless it is no regular file or may not be written."""
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, "cannot write, since the folder does not exist")
    try:
        old = target.stat()
    except FileNotFoundError:
        _replace(target, content, None)
        return
    if not stat.S_ISREG(old.st_mode):
        code = errno.EISDIR if stat.S_ISDIR(old.st_mode) else errno.EINVAL
        raise OSError(code, "cannot replace what is not a regular file")
    if not old.st_mode & _WRITABLE:
        raise OSError(errno.EACCES, "cannot replace a read-only file")
    os.close(os.open(target, os.O_WRONLY))  # a rename would not ask for this permission
    if old.st_nlink == 1:
        try:
            return _replace(target, content, old)
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno not in _MOUNTED:
                raise
    _overwrite(target, content)


def _replace(target: Path, content: bytes, old: os.stat_result | None) -> None:
    """Write a draft with the `old` file's owner and mode, and rename it to the `target`."""
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            if old is not None:
                new = draft.stat()
                if new.st_uid != old.st_uid or new.st_gid != old.st_gid:
                    os.chown(draft, old.st_uid, old.st_gid)
                draft.chmod(stat.S_IMODE(old.st_mode))
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _overwrite(target: Path, content: bytes) -> None:
    """Write in place, where a new file would lose the owner or other links, or may not be made.

    The file grows first, so that a full disk leaves the old content.
    """
    with target.open("r+b", buffering=0) as stream:
        size = stream.seek(0, os.SEEK_END)
        try:
            _write_all(stream.fileno(), content[size:])
        except OSError:
            stream.truncate(size)
            raise
        stream.seek(0)
        _write_all(stream.fileno(), content[:size])
        stream.truncate(len(content))
        os.fsync(stream.fileno())


def _write_all(descriptor: int, content: bytes) -> None:
    while content:
        content = content[os.write(descriptor, content) :]
