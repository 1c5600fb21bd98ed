"""The file format of saved solutions: a ZIP archive of one JSON document and NumPy arrays.

docs/results.md describes it. Nothing in a file is ever run or unpickled.
"""

from __future__ import annotations

import dataclasses
import json
import math
import os
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from dynopt_cpp import __version__
from dynopt_cpp.errors import DataError
from dynopt_cpp.results.atomic import replacing
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.values import Values

FORMAT = "dynopt-solution"
VERSION = 1
MAX_UNPACKED_BYTES = 8_000_000_000
_DOCUMENT = "solution.json"
# The fields of a solution that are code, or that the document holds at its top.
NOT_PARTS = {"_model", "_sensitivities", "_trajectory"}


def write(solution: Values, path: str | os.PathLike[str]) -> None:
    """Save a solution. If anything fails, what was at `path` stays as it was."""
    trajectory = solution._trajectory
    fields = {f.name: getattr(solution, f.name) for f in dataclasses.fields(solution)}
    hidden = {name for name in fields if name.startswith("_")}
    content = {
        "format": FORMAT,
        "version": VERSION,
        "writer": f"dynopt-cpp {__version__}",
        **{name: value for name, value in fields.items() if name not in hidden},
        "variables": [
            {
                "name": name,
                "kind": entry.kind,
                "first": entry.rows.start,
                "shape": entry.shape,
                "lower": entry.lower.tolist(),
                "upper": entry.upper.tolist(),
                "hidden": entry.hidden,
            }
            for name, entry in trajectory.entries.items()
        ],
        "mesh": solution.mesh,
        "curves": trajectory.curves,
        "fixed": trajectory.fixed,
        "boundaries": trajectory.boundaries,
        "parts": {name[1:]: fields[name] for name in sorted(hidden - NOT_PARTS)},
    }
    arrays: dict[str, np.ndarray] = {}
    document = json.dumps(_encode(content, arrays), allow_nan=False, indent=1)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), document, zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as member:
                np.save(member, array, allow_pickle=False)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The document of a saved solution, with its arrays and curves in place."""
    with open(path, "rb") as file:
        foreign = DataError(f"{path} is not a solution written by sol.save")
        start = file.read(4)
        if not b"PK\x03\x04".startswith(start):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                if _DOCUMENT not in archive.namelist():
                    raise foreign
                if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                    raise DataError(f"{path} is past the limit of {MAX_UNPACKED_BYTES:,} bytes")
                document = json.loads(archive.read(_DOCUMENT))
                if not isinstance(document, dict) or document.get("format") != FORMAT:
                    raise foreign
                if document["version"] > VERSION:
                    raise DataError(
                        f"{path} is in a newer format, version {document['version']}, and this "
                        f"release reads up to version {VERSION}; upgrade dynopt-cpp"
                    )
                return dict(_decode(document, archive))
        except DataError:
            raise
        except Exception as error:  # zipfile, zlib, json and NumPy each have their own
            raise DataError(f"{path} is truncated or damaged: {error}") from error


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Plain JSON, in which an object whose one key starts with $ stands for something else."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        arrays[name := f"arrays/{len(arrays)}.npy"] = value
        return {"$array": name}
    if isinstance(value, Piecewise):
        return {"$curves": [_encode(a, arrays) for a in (value.mesh, value.nodes, value.values)]}
    if dataclasses.is_dataclass(value):
        value = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        members = {str(key): _encode(member, arrays) for key, member in value.items()}
        looks_tagged = len(members) == 1 and next(iter(members)).startswith("$")
        return {"$object": members} if looks_tagged else members
    if isinstance(value, list | tuple | np.ndarray):
        return [_encode(member, arrays) for member in value]
    return repr(value)


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    match value:
        case list():
            return [_decode(member, archive) for member in value]
        case {"$float": text, **rest} if not rest:
            return float(text)
        case {"$array": name, **rest} if not rest:
            with archive.open(name) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
                if member.read(1):  # reaching the end also checks the CRC
                    raise ValueError(f"{name} is longer than its shape")
                return array
        case {"$curves": parts, **rest} if not rest:
            return _checked_curves(*_decode(parts, archive))
        case {"$object": members, **rest} if not rest:
            return {key: _decode(member, archive) for key, member in members.items()}
        case dict():
            return {key: _decode(member, archive) for key, member in value.items()}
    return value


def _checked_curves(*arrays: np.ndarray) -> Piecewise:
    mesh, nodes, values = (np.asarray(array, float) for array in arrays)
    fits = mesh.ndim == nodes.ndim == 1 and values.shape[1:] == (len(mesh) - 1, len(nodes))
    if not fits or len(mesh) < 2 or len(set(nodes)) < max(len(nodes), 1):
        raise ValueError("its curves do not match their mesh and nodes")
    return Piecewise(mesh, nodes, values)
