"""The checkpoint format: an uncompressed zip of `header.json` and raw little-endian float64 arrays.

The header holds the format's name and version, and each array's shape. Nothing is executed on loading.
"""

import json
import os
import zipfile
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from gcvax.estimators.files import atomically

FORMAT, VERSION = "gcvax checkpoint", 1
HEADER = "header.json"


def write(path: str | os.PathLike, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    shapes = {name: array.shape for name, array in arrays.items()}
    with atomically(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(HEADER, json.dumps({"format": FORMAT, "version": VERSION, **header, "shapes": shapes}))
        for name, array in arrays.items():
            archive.writestr(name, array.astype("<f8").tobytes())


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
                    shapes = header["shapes"].items()
                    return header, {
                        name: np.frombuffer(archive.read(name), "<f8").reshape(shape) for name, shape in shapes
                    }
        except Exception as error:  # a damaged zip fails in many ways
            raise damaged(path, error) from None
    raise ValueError(
        f"{path} has format version {header['version']}, and this gcvax reads up to {VERSION}. Upgrade gcvax."
    )


def damaged(path: str | os.PathLike, cause: Exception) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({cause}). Restore a copy of it, or start the stream anew.")


def named(tree: PyTree) -> dict[str, np.ndarray]:
    """The leaves by their paths, which are thus part of the format."""
    return {_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def filled(like: PyTree, arrays: dict[str, np.ndarray]) -> PyTree:
    def saved(path: Any, leaf: Any) -> np.ndarray:
        if (array := arrays[_name(path)]).shape != leaf.shape:
            raise ValueError(f"{_name(path)} has shape {array.shape} in place of {leaf.shape}")
        return array

    return jax.tree.map_with_path(saved, like)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".").replace("._", ".")
