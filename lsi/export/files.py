"""The file: a zip archive of NumPy arrays with a JSON manifest. See docs/files.md.

`numpy.savez` writes the same arrays, but has no place for a manifest that any language can read.
"""

import io
import json
import zipfile
import zlib
from typing import Any

import numpy as np

from lsi._base.arguments import Array
from lsi._base.reporting import waiting_clock
from lsi.errors import FileFormatError
from lsi.export.atomic import PathLike, write_whole
from lsi.export.entries import Reader, Writer
from lsi.export.manifest import Saved, read_manifest, write_manifest

FORMAT = "lsi-design"
VERSION = 4
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    RuntimeError,
    LookupError,
    TypeError,
    ValueError,
    ArithmeticError,
    AttributeError,
)


def save(design: Saved, path: PathLike) -> None:
    """Write a `Design`, a `Tuned` result, a controller or a `Machine` to `path`.

    The file appears whole or not at all, and holds no pickle. The usual suffix is ``.lsi``. An
    existing file keeps its owner and mode; one that is read-only or not regular is left alone.
    """
    if not isinstance(design, Saved):
        raise TypeError(
            "design must be of type Design, Tuned or Controller, or be a machine or its "
            f"controller, not {type(design).__name__}"
        )
    writer = Writer()
    stream = io.BytesIO()
    manifest = {"format": FORMAT, **write_manifest(design, writer)}
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("manifest.json", json.dumps(manifest, indent=1, allow_nan=False))
        for name, array in writer.arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    write_whole(path, stream.getvalue())


@waiting_clock("load")
def load(path: PathLike) -> Any:
    """Read the result, controller or machine that `save` wrote.

    A plant comes back as a plain `LTSIPlant` with the saved blocks.

    Raises
    ------
    FileFormatError
        If the file is truncated, incomplete or inconsistent, is of another kind, or comes from a
        newer release.
    """
    with open(path, "rb") as stream:
        if stream.read(2) not in (b"PK", b"P", b""):
            raise FileFormatError(f"{path} is not an lsi design file")
        try:
            with zipfile.ZipFile(stream) as archive:
                manifest = _manifest(archive, path)
                arrays = {
                    name.removesuffix(".npy"): _array(archive, name)
                    for name in archive.namelist()
                    if name.endswith(".npy")
                }
            return read_manifest(manifest, Reader(arrays))
        except FileFormatError:
            raise
        except _DAMAGE as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise FileFormatError(f"{path} is truncated or damaged: {cause}") from error


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    # Reading to the end first makes zipfile verify the checksum.
    return np.load(io.BytesIO(archive.read(name)), allow_pickle=False)


def _manifest(archive: zipfile.ZipFile, path: PathLike) -> dict[str, Any]:
    """Return the manifest, unless this is no design file or one of a newer version."""
    found = "manifest.json" in archive.namelist()
    manifest = json.loads(archive.read("manifest.json")) if found else None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise FileFormatError(f"{path} is not an lsi design file")
    if manifest["version"] > VERSION:
        raise FileFormatError(
            f"{path} has the newer format version {manifest['version']}, but this release reads up "
            f"to version {VERSION}; upgrade lsi"
        )
    return manifest
