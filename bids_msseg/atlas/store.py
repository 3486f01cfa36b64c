"""The atlas folder: its format, reading and writing."""

import hashlib
import io
import json
import uuid
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bids_msseg.atlas.labels import packaged_file
from bids_msseg.errors import InputError
from bids_msseg.files import atomic_write, file_digest
from bids_msseg.stopping import scratch_folder, uninterrupted

if TYPE_CHECKING:
    from bids_msseg.model.mesh import Mesh

# Format 2 adds arrays to the networks that a reader of format 1 cannot use. Other folders stay at 1.
FORMAT_VERSION, PLAIN_FORMAT = 2, 1
INDEX = "atlas.json"
NOTICES = "NOTICES.txt"
PARTS = ("coarse.npz", "fine.npz", "shape.npz")
# Only an atlas from `train-lesions` has these parts. Any other uses the weights that ship with the package.
UNETS = LESION_NETWORK, CHANGE_NETWORK = "lesion_network.npz", "change_network.npz"
REMEDY = "Make a new one with `bids-msseg-tools atlas FOLDER` and name it with --atlas-dir."


class AtlasLevel(NamedTuple):
    """One mesh, in RAS+ mm. `neighbors[t, j]` lies across the face opposite corner j, and is t itself at the border."""

    nodes: Float[np.ndarray, "node 3"]
    tetrahedra: Int[np.ndarray, "tet 4"]
    neighbors: Int[np.ndarray, "tet 4"]
    mobile: Bool[np.ndarray, "node 3"]
    probabilities: Float[np.ndarray, "node label"]
    lesion_prior: Float[np.ndarray, " node"]

    def mesh(self, like: "AtlasLevel | None" = None) -> "Mesh":
        """The geometry on the device, padded to the size of `like`, so that the two share their compiled functions.

        The padding repeats the last tetrahedron, and the last node, whose copies cannot move. JAX is imported late,
        since checking a folder does not need it.
        """
        import jax

        from bids_msseg.model.mesh import Mesh

        pairs = zip(self[:4], (like or self)[:4], ("edge", "edge", "edge", "constant"), strict=True)
        arrays = [np.pad(own, [(0, max(len(other) - len(own), 0)), (0, 0)], mode) for own, other, mode in pairs]  # type: ignore[call-overload]
        return Mesh(*jax.device_put((*arrays, np.int32(len(self.tetrahedra)))))


@dataclass(frozen=True)
class Atlas:
    """The trained parts. `labels` numbers the probability columns; `vae_affine` takes the VAE's voxels to mm."""

    labels: tuple[int, ...]
    coarse: AtlasLevel
    fine: AtlasLevel
    vae: dict[str, np.ndarray]
    vae_affine: Float[np.ndarray, "4 4"]
    provenance: Mapping[str, Any]
    unets: Mapping[str, dict[str, np.ndarray]] = field(default_factory=dict)


def read_index(folder: Path) -> dict[str, Any]:
    """The folder's `atlas.json`, once it is known to be of a format that this version reads."""
    try:
        index = json.loads((folder / INDEX).read_text(encoding="utf-8"))
        version = int(index["FormatVersion"])
        if version <= FORMAT_VERSION and not {"Labels", "Provenance"} <= set(index):
            raise KeyError("Labels or Provenance")
        missing = [name for name in _parts(index) if name not in index["Files"] or not (folder / name).is_file()]
    except (OSError, ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"{folder} is not an atlas folder: {INDEX} cannot be read ({error}). {REMEDY}") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{folder} has atlas format {version}, and this version reads {FORMAT_VERSION}. Upgrade.")
    if missing:
        raise InputError(f"The atlas folder {folder} lacks {', '.join(missing)}. {REMEDY}")
    return index


def atlas_identity(folder: Path) -> str:
    """A hash of the atlas's contents."""
    index = read_index(folder)
    return hashlib.sha256("".join(index["Files"][name] for name in _parts(index)).encode()).hexdigest()[:16]


def check_atlas(folder: Path) -> None:
    """Raise InputError if any trained part that a run would load is damaged."""
    index = read_index(folder)
    for name in _parts(index):
        _checked_content(folder / name, index["Files"][name])
    for part in set(UNETS) - set(index["Files"]):
        _packaged_weights(part)


def network_digests(folder: Path) -> dict[str, str]:
    """The SHA-256 of the weights of each U-Net: the folder's own, or else those in the package."""
    own = read_index(folder)["Files"]
    return {Path(part).stem: own.get(part) or str(file_digest(packaged_file(part))) for part in UNETS}


def load_atlas(folder: Path) -> Atlas:
    index = read_index(folder)
    coarse, fine, shape, *own = (_read_arrays(folder / name, index["Files"][name]) for name in _parts(index))
    vae_affine = shape.pop("affine")
    return Atlas(
        tuple(index["Labels"]),
        AtlasLevel(**coarse),
        AtlasLevel(**fine),
        shape,
        vae_affine,
        index["Provenance"],
        dict(zip(_parts(index)[len(PARTS) :], own, strict=True)),
    )


def ensemble_weights(atlas: Atlas, part: str) -> list[dict[str, np.ndarray]]:
    """The weights of each model in a U-Net's ensemble. They are stored stacked along a first axis."""
    arrays = atlas.unets.get(part) or _packaged_weights(part)
    stacked = {name: each for name, each in arrays.items() if _is_weight(name)}
    return [dict(zip(stacked, own, strict=True)) for own in zip(*stacked.values(), strict=True)]


def network_extras(atlas: Atlas, part: str) -> dict[str, np.ndarray]:
    """What is stored with a U-Net's weights, such as its calibration. Release 0.2.0 stored nothing."""
    arrays = atlas.unets.get(part) or _packaged_weights(part)
    return {name: each for name, each in arrays.items() if not _is_weight(name)}


def _is_weight(name: str) -> bool:
    """Weights are named like `layer/kernel`."""
    return "/" in name


def _packaged_weights(part: str) -> dict[str, np.ndarray]:
    try:
        with packaged_file(part).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{packaged_file(part)} is damaged ({error}). Install bids-msseg again.") from error


def with_unet(atlas: Atlas, part: str, ensemble: Sequence[Mapping[str, np.ndarray]], **extras: np.ndarray) -> Atlas:
    stacked = {name: np.stack([model[name] for model in ensemble]) for name in ensemble[0]}
    return replace(atlas, unets={**atlas.unets, part: stacked | extras})


def _parts(index: dict[str, Any]) -> list[str]:
    return [*PARTS, *(name for name in UNETS if name in index["Files"])]


def check_vacant(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is not empty, and an atlas never overwrites anything. Name a new folder.")


def save_atlas(atlas: Atlas, folder: Path) -> None:
    """Write a new atlas folder, which appears whole or not at all and can be read by any user."""
    check_vacant(folder)
    shape = {**atlas.vae, "affine": atlas.vae_affine}
    parts: dict[str, Any] = dict(zip(PARTS, (atlas.coarse._asdict(), atlas.fine._asdict(), shape), strict=True))
    parts |= atlas.unets
    with scratch_folder(folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:8]}")) as staging, uninterrupted():
        for name, arrays in parts.items():
            np.savez_compressed(staging / name, **arrays)
        write_notices(staging)
        plain = all(_is_weight(name) for arrays in atlas.unets.values() for name in arrays)
        index = {
            "FormatVersion": PLAIN_FORMAT if plain else FORMAT_VERSION,
            "Labels": list(atlas.labels),
            "Files": {name: file_digest(staging / name) for name in parts},
            "Provenance": atlas.provenance,
        }
        (staging / INDEX).write_text(json.dumps(index, indent=2) + "\n", encoding="utf-8")
        for file in staging.iterdir():
            file.chmod(0o644)
        staging.chmod(0o755)
        staging.replace(folder)


def write_notices(folder: Path) -> None:
    """The licences of the published parts ask for their notices to go with every copy."""
    text = packaged_file(NOTICES).read_bytes()
    if not (folder / NOTICES).is_file() or (folder / NOTICES).read_bytes() != text:
        atomic_write(folder / NOTICES, text)


def _read_arrays(file: Path, sha256: str) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(_checked_content(file, sha256)), allow_pickle=False) as arrays:
        return dict(arrays)


def _checked_content(file: Path, sha256: str) -> bytes:
    try:
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"{file} cannot be read ({error.strerror}). Check its permissions.") from error
    if hashlib.sha256(content).hexdigest() != sha256:
        raise InputError(f"{file} is damaged: its checksum differs from that in {INDEX}. {REMEDY}")
    return content
