"""Pin the checked-out release: `python -m tests.releases.pin SCRATCH` writes `tests/releases/<version>/`.

The archive holds a simulated longitudinal study with all that the release made of it, parcels and the user's regions
among it, and a toy atlas folder with trained networks. Of the large images in standard space, only the names stay.
The study records the path of SCRATCH, so choose one that says nothing about the machine.
"""

import json
import os
import shutil
import sys
import tarfile
from dataclasses import replace
from pathlib import Path

import nibabel as nb
import numpy as np

from bids_msseg import __version__
from bids_msseg.atlas.cache import ATLAS_VARIABLE, atlas_folder
from bids_msseg.atlas.store import (
    CHANGE_NETWORK,
    LESION_NETWORK,
    AtlasLevel,
    atlas_identity,
    ensemble_weights,
    load_atlas,
    network_extras,
    save_atlas,
    with_unet,
)
from bids_msseg.cli import app, tools
from bids_msseg.model.queries import values_at
from bids_msseg.simulation.heads import simulate_scan
from tests.model.toy_mesh import SIDE, cube_mesh
from tests.releases.surface import command_lines, output_lines, python_lines
from tests.training.toy_atlas import toy_atlas

# Label, group, age, ml of lesion and the share of the brain that is lost in a year.
PEOPLE = (("01", "control", 31, 0, 0.002), ("02", "control", 52, 0, 0.005))
PEOPLE += (("03", "patient", 35, 9, 0.02), ("04", "patient", 49, 16, 0.03))
# Only these have a second visit, since each session of a joint fit weighs a megabyte.
FOLLOWED = ("01", "04")
VOXEL_MM = 6.0
LATTICE_CELLS = 15
PARTICIPANT = ("participant", "--longitudinal")
GROUP = ("group", "--group-column", "group", "--reference-group", "control", "--covariates", "none")

IN_SPACE = ("--participant-label", "04", "--output-spaces", "MNI152NLin2009aSym", "--save-probabilities")
# A picture of a published surface, which is not ours to commit.
SURFACE = "figures/surface.png"


def regions_option(study):
    """Nothing for a release that had no --regions."""
    regions = study / "derivatives/regions/sides.nii.gz"
    return ("--regions", f"sides={regions}") if regions.exists() else ()


def draw_regions(path):
    """A box in each hemisphere of standard space."""
    boxes = np.zeros((50, 58, 47))
    boxes[15:23, 22:38, 20:28], boxes[26:34, 22:38, 20:28] = 1, 2
    _save(path, boxes, nb.affines.from_matvec(4 * np.eye(3), [-98, -134, -72]))
    _write(path.with_name("sides.tsv"), "index\tname\n1\tleft\n2\tright\n")


def simulate_study(atlas, root):
    rows = "".join(f"sub-{label}\t{group}\t{age}\n" for label, group, age, *_ in PEOPLE)
    _write(root / "participants.tsv", f"participant_id\tgroup\tage\n{rows}")
    _write(root / "dataset_description.json", json.dumps({"Name": "Simulated heads", "BIDSVersion": "1.10.0"}))
    for seed, (label, _, _, lesion_ml, loss) in enumerate(PEOPLE):
        years = (0, 1) if label in FOLLOWED else (0,)
        visits = "".join(f"ses-{year + 1}\t{365 * year}\n" for year in years)
        _write(root / f"sub-{label}/sub-{label}_sessions.tsv", f"session_id\tdays_from_baseline\n{visits}")
        for year in years:
            head = simulate_scan(
                atlas, seed=seed, voxel_mm=VOXEL_MM, lesion_ml=lesion_ml * (1 + year / 4), atrophy=loss * year
            )
            labels, affine = np.asarray(head.labels.dataobj), head.labels.affine
            stem = f"sub-{label}/ses-{year + 1}/anat/sub-{label}_ses-{year + 1}"
            brain = (labels > 0) & (labels < 100)
            for contrast, image in head.images.items():
                _save(root / f"{stem}_{contrast}.nii.gz", image.get_fdata() / 8 * brain, affine)
            if lesion_ml and not year:
                _save(root / f"derivatives/truth/{stem}_label-L_mask.nii.gz", labels == 99, affine)
                _save(root / f"derivatives/truth/{stem}_dseg.nii.gz", labels * brain, affine)


def _write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def _save(path, data, affine):
    path.parent.mkdir(parents=True, exist_ok=True)
    nb.save(nb.Nifti1Image(data.clip(0, 255).astype(np.uint8), affine), path)


def on_lattice(atlas):
    """The atlas with few nodes, since one fit of the published mesh is a third of what a pinned study may weigh."""
    nodes, *rest = map(np.asarray, cube_mesh(LATTICE_CELLS)[:4])
    low, high = atlas.fine.nodes.min(axis=0), atlas.fine.nodes.max(axis=0)
    nodes, mesh = (low + nodes / SIDE * (high - low)).astype("f4"), atlas.fine.mesh()
    table = values_at(mesh, mesh.nodes, np.column_stack([atlas.fine.probabilities, atlas.fine.lesion_prior]), nodes.T)
    level = AtlasLevel(nodes, *rest, table[:, :-1], table[:, -1])
    return replace(atlas, coarse=level, fine=level)


def compressible_toy_atlas():
    toy = toy_atlas()
    network = {name: np.resize(np.float32([0.01, 0.02, 0.03]), each.shape) for name, each in toy.vae.items()}
    toy = replace(toy, vae=network)
    for part in (LESION_NETWORK, CHANGE_NETWORK):
        models = [
            {name: np.resize(np.float32([0.01, -0.02, 0.01 * number]), each.shape) for name, each in model.items()}
            for number, model in enumerate(ensemble_weights(toy, part))
        ]
        toy = with_unet(toy, part, models, **network_extras(toy, part))
    return toy


def analyse(study, output):
    """The exit statuses of all that reads a participant level's results."""
    folders = [str(output), str(study / "derivatives/truth")]
    return [
        app.main([str(study), str(output), *GROUP]),
        *(tools.main([t, *folders]) for t in ("evaluate", "calibrate")),
    ]


def _anonymous(entry):
    return entry.replace(uid=0, gid=0, uname="", gname="", deep=False)


def main(scratch):
    atlas, study, output = load_atlas(atlas_folder(None)), scratch / "study", scratch / "output"
    simulate_study(atlas, study)
    save_atlas(on_lattice(atlas), scratch / "lattice")
    save_atlas(compressible_toy_atlas(), scratch / "atlas")
    os.environ[ATLAS_VARIABLE] = str(scratch / "lattice")
    draw_regions(study / "derivatives/regions/sides.nii.gz")
    statuses = [
        app.main([str(study), str(output), *PARTICIPANT, *regions_option(study)]),
        *analyse(study, output),
        app.main([str(study), str(scratch / "in_space"), *PARTICIPANT, *IN_SPACE, *regions_option(study)]),
    ]
    if any(statuses):
        sys.exit("The study did not run to its end.")
    _write(scratch / "outputs_in_space.txt", "\n".join(sorted(output_lines(scratch / "in_space"))) + "\n")
    (output / SURFACE).unlink()

    _write(scratch / "outputs.txt", "\n".join(sorted(output_lines(output))) + "\n")
    _write(scratch / "atlas_identity.txt", atlas_identity(scratch / "atlas"))
    for folder in ("logs", ".work"):
        shutil.rmtree(output / folder)
    for page in output.rglob("*.html"):
        page.unlink()
    target = Path(__file__).with_name(__version__)
    _write(target / "interface.txt", "\n".join(sorted(command_lines() | python_lines())) + "\n")
    with tarfile.open(target / "stored.tar.xz", "w:xz") as archive:
        for name in ("study", "output", "atlas", "outputs.txt", "outputs_in_space.txt", "atlas_identity.txt"):
            archive.add(scratch / name, name, filter=_anonymous)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
