"""A checkpoint's container: an uncompressed zip of `header.json` and raw little-endian float64 arrays.

The header holds the format's name and version, and each array's shape. Nothing is executed on loading.
"""

import json
import os
import zipfile
from functools import cache
from typing import Any

import numpy as np

from gcvax.files import atomically, remove_drafts

FORMAT, VERSION = "gcvax checkpoint", 5
HEADER = "header.json"


def write(path: str | os.PathLike, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    shapes = {name: array.shape for name, array in arrays.items()}
    _swept(os.fspath(path))
    with atomically(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(HEADER, json.dumps({"format": FORMAT, "version": VERSION, **header, "shapes": shapes}))
        for name, array in arrays.items():
            archive.writestr(name, array.astype("<f8").tobytes())


@cache
def _swept(path: str) -> None:
    """Once in a process, of what a killed one left. A younger draft may be another writer's."""
    remove_drafts(path, older_than=600)


def read(path: str | os.PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        if file.read(30 + len(HEADER))[30:] != HEADER.encode():  # the first member's name
            raise ValueError(
                f"{path} is not a gcvax checkpoint, or too little of it is left. Name a file made by save."
            )
        try:
            with zipfile.ZipFile(file) as archive:
                if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
                    raise ValueError("it is compressed")
                header = json.loads(archive.read(HEADER))
                if header["format"] != FORMAT:
                    raise ValueError("it is of another format")
                if header["version"] <= VERSION:
                    flat = {name: np.frombuffer(archive.read(name), "<f8") for name in header["shapes"]}
                    return header, {name: flat[name].reshape(shape) for name, shape in header["shapes"].items()}
        except Exception as error:  # a damaged zip fails in many ways
            raise damaged(path, error) from None
    raise ValueError(
        f"{path} has format version {header['version']}, and this gcvax reads up to {VERSION}. Upgrade gcvax."
    )


def damaged(path: str | os.PathLike, cause: Exception) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({cause}). Restore a copy of it, or start the stream anew.")
