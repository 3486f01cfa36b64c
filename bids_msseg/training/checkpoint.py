"""A training run on disk, from which it goes on exactly as if it had not stopped."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from bids_msseg.derivatives.writing import FORMAT_VERSION, check_format_version
from bids_msseg.errors import InputError
from bids_msseg.files import atomic_write
from bids_msseg.lesions.vae import Weights

CHECKPOINT_SECONDS = 60.0


class Run(NamedTuple):
    """`state` is the optimiser's, `scores` the history of the run, and `best` any weights that it keeps aside."""

    state: Any
    best: Weights
    scores: list[float]


def save_checkpoint(path: Path, run: Run, request: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    arrays = jax.device_get(jax.tree.leaves((run.state, run.best)))
    np.savez(buffer, *arrays, held_out=run.scores, request=json.dumps(request), format_version=FORMAT_VERSION)
    atomic_write(path, buffer.getvalue())


def load_checkpoint(path: Path, like: Run, request: dict[str, Any]) -> Run:
    """The saved run, if it was made for the same `request`."""
    leaves, structure = jax.tree.flatten((like.state, like.best))
    try:
        with path.open("rb") as file, np.load(file) as stored:
            check_format_version(int(stored["format_version"]), path)
            earlier = json.loads(str(stored["request"]))
            arrays = [stored[f"arr_{index}"] for index in range(len(leaves))]
            scores = stored["held_out"].tolist()
    except InputError:
        raise
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged ({error}). Delete it to start again.") from error
    if changed := [name for name in request if request[name] != earlier.get(name)]:
        raise InputError(
            f"{path} is from a run that differs in {', '.join(changed)}. "
            "Repeat that run's command, name another new atlas, or delete the checkpoint to start again."
        )
    state, best = jax.tree.unflatten(structure, arrays)
    return Run(state, best, scores)
