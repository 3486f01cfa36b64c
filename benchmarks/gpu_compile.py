"""Compile every kernel for an A100, on a machine without a GPU.

    python -m benchmarks.gpu_compile GPU_DESCRIPTION

It needs the extra `cuda12`, and XLA's description of the GPU as a text file. Simulated heads are segmented on the CPU,
to learn the kernels' arguments. Each kernel is then traced again for the GPU, and so with its blocks, and compiled by
XLA's own GPU compiler. Nothing runs on a GPU, and nothing is autotuned, so a real one may choose otherwise.
"""

import gc
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")

import jax
import numpy as np
from jax.experimental import topologies

from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.store import Atlas, load_atlas
from bids_msseg.atlas.vae_layers import GRID
from bids_msseg.compilation import jit
from bids_msseg.compilation.context import Context
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample_labels, warp
from bids_msseg.lesions.lesion_input import LESION_CHANNELS
from bids_msseg.lesions.unet import random_weights
from bids_msseg.longitudinal.sessions import segment_sessions
from bids_msseg.model.mesh import Location
from bids_msseg.model.queries import CHUNK
from bids_msseg.registration.transforms import turn
from bids_msseg.segmentation.devices import computing
from bids_msseg.segmentation.pipeline import segment_scan
from bids_msseg.settings import Settings
from bids_msseg.simulation.heads import simulate_scan
from bids_msseg.training import ascent, descent, node_probabilities
from bids_msseg.training.bound import Batch
from bids_msseg.training.cutting import PATCH
from bids_msseg.training.settings import ShapeSettings

MOST_BYTES = 4e9
CPU = Settings(device="cpu")
# Instructions that only name or rearrange what is there.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "while", "conditional", "call", "after-all"}


class Kernel(NamedTuple):
    """`others` is the most bytes that other arrays held on the device while it ran."""

    name: str
    lower: Callable[[jax.Device], jax.stages.Compiled]
    calls: int = 1
    others: int = 0


class Measures(NamedTuple):
    """Launches are those in the compiled text, so a loop's body counts once."""

    bytes: int
    launches: int
    loops: int
    conditionals: int


def on_device(arguments: Any, device: jax.Device) -> Any:
    def placed(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        sharding = jax.sharding.SingleDeviceSharding(device)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=sharding)

    return jax.tree.map(placed, arguments)


def for_gpu(signature: jit.Signature) -> Callable[[jax.Device], jax.stages.Compiled]:
    def lower(device: jax.Device) -> jax.stages.Compiled:
        moved, static = signature._replace(context=signature.context._replace(device=device)), signature.static
        assert moved.options == jit._OPTIONS["gpu"], f"{device.platform} is not taken for a GPU."
        with moved.context.entered():
            traced = signature.function.jitted.trace(*static, *on_device(signature.arguments[len(static) :], device))
            return traced.lower().compile(moved.options)

    return lower


@contextmanager
def recording() -> Iterator[dict[jit.Signature, Kernel]]:
    kernels: dict[jit.Signature, Kernel] = {}

    def record(signature: jit.Signature, real: Callable = jit._executable) -> Callable:
        def call(*arguments: Any) -> Any:
            own = {id(leaf) for leaf in jax.tree.leaves(arguments)}
            others = sum(array.nbytes for array in jax.live_arrays() if id(array) not in own)
            name = f"{signature.function.__module__.rpartition('.')[2]}.{signature.function.__name__}"
            known = kernels.get(signature) or Kernel(name, for_gpu(signature), 0)
            kernels[signature] = known._replace(calls=known.calls + 1, others=max(known.others, others))
            return real(signature)(*arguments)

        return call

    with mock.patch.object(jit, "_executable", record):
        yield kernels


def one_scan(atlas: Atlas) -> dict[jit.Signature, Kernel]:
    images = simulate_scan(atlas, seed=1, voxel_mm=1.0).images
    gc.collect()
    with recording() as kernels:
        segment_scan(images, CPU)
    return kernels


def joint_fit(atlas: Atlas) -> dict[jit.Signature, Kernel]:
    """Also the kernels that only other grids need."""
    sessions = {f"{loss}": simulate_scan(atlas, seed=1, atrophy=loss).images for loss in (0, 0.02)}
    image, grid = np.ones((9, 9, 9), np.float32), Grid((9, 9, 9), np.eye(4))
    with recording() as kernels, computing(CPU):
        segment_sessions(sessions, CPU)
        resample_labels(image.astype(np.int16), image, grid, grid.moved(turn((5, 0, 0))))
        warp(image, grid, np.zeros((*grid.shape, 3)), grid, grid, nearest=True)
    return kernels


def training(atlas: Atlas) -> list[Kernel]:
    def kernel(name: str, function: Any, *arguments: Any, **keywords: Any) -> Kernel:
        def lower(device: jax.Device) -> jax.stages.Compiled:
            with Context(device, "highest", False).entered():
                return function.trace(*on_device(arguments, device), **keywords).lower().compile()

        return Kernel(name, lower)

    weights, patches = random_weights(np.random.default_rng(0), LESION_CHANNELS), (descent.BATCH, *PATCH)
    inputs, truth = np.zeros((*patches, LESION_CHANNELS), "f4"), np.zeros(patches, "f4")
    masks, key = Batch(np.zeros((ShapeSettings().batch_size, *GRID), bool)), jax.random.key(0)
    location = Location(np.zeros(CHUNK, "i4"), np.zeros((CHUNK, 4), "f4"))
    voxels = node_probabilities._Chunk(location, np.zeros(CHUNK, "i4"), np.zeros(CHUNK, "f4"))
    return [
        kernel("train-lesions", descent._descend, (weights, descent.ADAM.init(weights)), inputs, truth, 1e-3),
        kernel("train-shape", ascent.ascend, ascent.begin(atlas.vae), masks, key, 1e-3, keep_moments=False),
        kernel("train-prior", node_probabilities._credit, atlas.fine.probabilities, atlas.fine.tetrahedra, voxels),
    ]


def measures_of(compiled: jax.stages.Compiled) -> Measures:
    text, memory = compiled.as_text(), compiled.memory_analysis()
    # Computations that a fusion or a reduction holds run inside its one launch.
    inner = set(re.findall(r"(?: fusion\(.*calls|to_apply|select|scatter)=(%[\w.-]+)", text))
    computations = re.findall(r"^(?:ENTRY )?(%[\w.-]+) .*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    bodies = "".join(body for name, body in computations if name not in inner)
    operations = re.findall(r"^ +(?:ROOT )?%\S+ = .*?[)}\]] ([a-z][a-z-]*)\(", bodies, re.MULTILINE)
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    launches = sum(operation not in _FREE for operation in operations)
    return Measures(held - memory.alias_size_in_bytes, launches, *map(operations.count, ("while", "conditional")))


def report(title: str, kernels: list[Kernel], device: jax.Device, faults: list[str]) -> int:
    """Print a table, and return the most bytes in use at once."""
    print(f"\n{title:34} {'calls':>6} {'MB':>7} {'launches':>9} {'loops':>6} {'conditionals':>13}")
    peak = 0
    for kernel in kernels:
        try:
            own = measures_of(kernel.lower(device))
        except Exception as error:
            faults.append(f"{kernel.name} does not compile: {str(error).splitlines()[0]}")
            continue
        figures = f"{kernel.calls:6} {own.bytes / 1e6:7.0f} {own.launches:9} {own.loops:6} {own.conditionals:13}"
        print(f"{kernel.name:34} {figures}", flush=True)
        faults += [f"{kernel.name} has conditionals, which wait for the host."] * bool(own.conditionals)
        peak = max(peak, own.bytes + kernel.others)
    return peak


def main(description: Path) -> int:
    if not description.is_file():
        raise SystemExit(f"{description} is not a file. Name XLA's description of an A100 with GPU_DESCRIPTION=FILE.")
    topology = topologies.get_topology_desc(platform="cuda", target_config=description.read_text(), topology="1x1x1")
    atlas, device, faults = load_atlas(atlas_folder(None)), topology.devices[0], []
    alone, joint = one_scan(atlas), joint_fit(atlas)
    peak = report("A T1w and a FLAIR of 1 mm", list(alone.values()), device, faults)
    report("A joint fit, besides", [own for signature, own in joint.items() if signature not in alone], device, faults)
    report("A step of training", training(atlas), device, faults)

    seen = {signature.function for signature in alone | joint}
    unseen = [each.__name__ for each in gc.get_objects() if type(each) is jit.CachedJit and each not in seen]
    faults += [f"{name} was never called, and so was not compiled." for name in unseen]
    print(f"\nThe scan of 1 mm holds at most {peak / 1e9:.2f} GB in arrays. CUDA's own context comes on top.")
    faults += [f"That is more than {MOST_BYTES / 1e9:.0f} GB."] * (peak > MOST_BYTES)
    print("\n".join(faults) or "Every kernel compiles.")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
