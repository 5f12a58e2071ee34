"""The design file: a zip archive of NumPy arrays with a JSON manifest. See docs/files.md."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from lsi.algebra.local_system import LocalSystem
from lsi.analysis.loop import measuring_state
from lsi.arguments import Array, require
from lsi.controllers.controller import from_origin, origin_of
from lsi.controllers.reduction import Origin
from lsi.errors import FileFormatError
from lsi.files.archive import Reader, Writer
from lsi.files.atomic import PathLike, replacing
from lsi.parameterizations.design import Design
from lsi.parameterizations.maps import Responses
from lsi.parameterizations.nrf import NetworkResponses
from lsi.plants.plant import LTSIPlant

FORMAT, VERSION = "lsi-design", 1
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    RuntimeError,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
)


def save(design: Design, path: PathLike) -> None:
    """Write a design, with its plant, request, cost, responses and controller, to `path`.

    The file appears whole or not at all, and holds no pickle. The usual suffix is ``.lsi``.
    """
    require(design, Design, "design")
    controller, writer = design.controller, Writer()
    origin = origin_of(controller)
    assert origin is not None
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "parameterization": design.parameterization,
        "request": design.request,
        "cost": design.cost,
        "dt": design.plant.dt,
        "plant": writer.add_all("plant", design.plant.blocks),
        "responses": writer.add_all("responses", design.responses),
        "latent": writer.add_all("latent", design.responses.latent),
        "network": isinstance(design.responses, NetworkResponses),
        "performance": writer.add("performance", design.performance),
        "controller": writer.add_all("controller", controller.blocks),
        "state_feedback": controller.state_feedback,
        "filter": writer.add_all("filter", origin.filter.blocks),
        "memory": origin.memory,
        "link_delays": list(origin.link_delays.items()),
    }
    with replacing(path) as stream, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("manifest.json", json.dumps(manifest, indent=1))
        for name, array in writer.arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load(path: PathLike) -> Design:
    """Read a design that `save` wrote. Its plant is a plain `LTSIPlant` with the saved blocks.

    Raises
    ------
    FileFormatError
        If the file is truncated or damaged, is of another kind, or comes from a newer release.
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
            return _design(manifest, Reader(arrays))
        except FileFormatError:
            raise
        except _DAMAGE as error:
            raise FileFormatError(f"{path} is truncated or damaged: {error}") from error


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    # Reading to the end first makes zipfile verify the checksum.
    return np.load(io.BytesIO(archive.read(name)), allow_pickle=False)


def _manifest(archive: zipfile.ZipFile, path: PathLike) -> dict[str, Any]:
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


def _design(manifest: Mapping[str, Any], reader: Reader) -> Design:
    plant = LTSIPlant(**reader.get_all(manifest["plant"]), dt=manifest["dt"])
    named, latent = reader.get_all(manifest["responses"]), reader.get_all(manifest["latent"])
    responses = (NetworkResponses if manifest["network"] else Responses)(named | latent, latent)
    state_feedback = manifest["state_feedback"]
    origin = Origin(
        measuring_state(plant) if state_feedback else plant,
        LocalSystem(**reader.get_all(manifest["filter"])),
        manifest["memory"],
        dict(_with_tuples(manifest["link_delays"])),
    )
    system = LocalSystem(**reader.get_all(manifest["controller"]))
    performance = reader.get(manifest["performance"])
    if not np.isclose(performance.h2_norm(), manifest["cost"], rtol=1e-6, atol=1e-9):
        raise ValueError("the cost is not the norm of the performance map")
    return Design(
        plant,
        manifest["parameterization"],
        _with_tuples(manifest["request"]),
        float(manifest["cost"]),
        responses,
        performance,
        from_origin(system, origin, state_feedback),
    )


def _with_tuples(value: Any) -> Any:
    """JSON turns tuples into lists; this turns them back."""
    if isinstance(value, dict):
        return {key: _with_tuples(item) for key, item in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
