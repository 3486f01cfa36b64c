"""Reading the trained parts out of the published wheel."""

import gzip
import io
import math
import re
import zipfile
from pathlib import Path
from typing import Any

import nibabel as nb
import numpy as np
from jaxtyping import Float, Int

from bids_msseg.atlas.store import Atlas, AtlasLevel
from bids_msseg.atlas.vae_layers import parameter_shapes


def convert_wheel(wheel: Path, manifest: dict[str, Any]) -> Atlas:
    with zipfile.ZipFile(wheel) as archive:
        members = {role: archive.read(name) for role, name in manifest["members"].items()}
    template = nb.Nifti1Image.from_bytes(gzip.decompress(members["template"])).affine
    columns = dict(
        sorted((int(row[0]), int(row[1])) for row in map(bytes.split, members["labels"].splitlines()) if row)
    )
    lesion_prior = np.load(io.BytesIO(members["lesion_prior"]))
    coarse, fine = (
        parse_mesh(gzip.decompress(members[role]), template, list(columns.values()), lesion_prior[key])
        for role, key in (("coarse", "lesion_alphas_level_1"), ("fine", "lesion_alphas_level_2"))
    )
    vae_affine = template @ np.load(io.BytesIO(members["network_grid"]))["trainToTemplateMat"]
    source = {key: manifest[key] for key in ("requirement", "sha256", "license")}
    return Atlas(tuple(columns), coarse, fine, parse_vae(members["network"]), vae_affine, {"Source": source})


def parse_mesh(
    text: bytes, template: Float[np.ndarray, "4 4"], columns: list[int], lesion_prior: Float[np.ndarray, " node"]
) -> AtlasLevel:
    """A published mesh in mm, with its nodes and tetrahedra renumbered so that neighbours are close in memory."""
    voxels = np.loadtxt(io.BytesIO(text.split(b"Reference position")[1].split(b"K:")[0]))[:, 1:]
    tetrahedra = np.loadtxt(re.findall(rb"TETRAHEDRON([ \d]+)", text), dtype=np.int32, ndmin=2)
    table = text.split(b"Point parameters:")[1].replace(b"true", b"1").replace(b"false", b"0")
    parameters = np.loadtxt(io.BytesIO(table))
    probabilities = parameters[:, 1:-4][:, columns]
    # Subnormal numbers would slow every product that they enter.
    probabilities = np.where(probabilities < 1e-12, 0, probabilities)
    lesion_prior = np.where(lesion_prior < 1e-12, 0, lesion_prior)

    order = _morton_order(voxels)
    nodes = nb.affines.apply_affine(template, voxels[order])
    tetrahedra = np.argsort(order).astype(np.int32)[tetrahedra]
    tetrahedra = tetrahedra[_morton_order(nodes[tetrahedra].mean(axis=1))]
    mirrored = np.linalg.det(nodes[tetrahedra[:, 1:]] - nodes[tetrahedra[:, :1]]) < 0
    tetrahedra[mirrored] = tetrahedra[mirrored][:, [0, 1, 3, 2]]
    return AtlasLevel(
        nodes=nodes.astype(np.float32),
        tetrahedra=tetrahedra,
        neighbors=face_neighbors(tetrahedra),
        mobile=parameters[order, -3:] > 0,
        probabilities=(probabilities / probabilities.sum(axis=1, keepdims=True))[order].astype(np.float32),
        lesion_prior=lesion_prior[order].astype(np.float32),
    )


def face_neighbors(tetrahedra: Int[np.ndarray, "tet 4"]) -> Int[np.ndarray, "tet 4"]:
    faces = np.sort(tetrahedra[:, [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]], axis=2).reshape(-1, 3)
    order = np.lexsort(faces.T)
    shared = np.flatnonzero((faces[order[1:]] == faces[order[:-1]]).all(axis=1))
    across = np.arange(len(faces), dtype=np.int32)
    across[order[shared]], across[order[shared + 1]] = order[shared + 1], order[shared]
    return across.reshape(-1, 4) // 4


def parse_vae(checkpoint: bytes) -> dict[str, np.ndarray]:
    """The checkpoint holds float32 tensors end to end, in the order of their names."""
    shapes = dict(sorted(parameter_shapes().items()))
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    tensors = np.split(np.frombuffer(checkpoint, "<f4"), ends[:-1])
    return {name: tensor.reshape(shape) for (name, shape), tensor in zip(shapes.items(), tensors, strict=True)}


def _morton_order(points: Float[np.ndarray, "point 3"]) -> Int[np.ndarray, " point"]:
    cells = (points - points.min(axis=0)).astype(np.int64)
    code = sum(((cells[:, axis] >> bit) & 1) << (3 * bit + 2 - axis) for bit in range(9) for axis in range(3))
    return np.argsort(code, kind="stable")
