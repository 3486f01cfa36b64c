"""Keeping results between runs, for exactly as long as the code, the weights and the scans stay the same."""

import ast
import hashlib
import json
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import grimp

from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.labels import packaged_file
from bids_msseg.atlas.store import atlas_identity
from bids_msseg.derivatives.writing import write_json
from bids_msseg.files import file_digest

LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "nibabel", "optax")


class Bench(NamedTuple):
    """`data` holds the public datasets, and `out` takes the results."""

    data: Path
    out: Path

    def identity(self, module: str, without: str | None = None) -> str:
        """A hash of all that a module's results depend on. They may be known to do `without` one packaged part."""
        files = (path for path in sorted(packaged_file("").iterdir()) if path.suffix not in (".md", ".txt"))
        weights = [file_digest(path) for path in files if path.stem != without]
        parts = [code_digest(module), atlas_identity(atlas_folder(None)), *weights, *map(version, LIBRARIES)]
        return hashlib.sha256(repr([*parts, _scans_digest(self.data)]).encode()).hexdigest()[:12]

    def folder(self, module: str, without: str | None = None) -> Path:
        """Where a module keeps its results. It is another one as soon as they could differ."""
        path = self.out / f"{module.rpartition('.')[2]}-{self.identity(module, without)}"
        path.mkdir(parents=True, exist_ok=True)
        return path


def kept(path: Path, measure: Callable[[], Any]) -> Any:
    """What `measure` returns, as JSON reads it back. It runs only if `path` does not hold that yet."""
    if not path.exists():
        write_json(path, measure())
    return json.loads(path.read_bytes())


@cache
def code_digest(module: str) -> str:
    """A hash of a module and of all that it imports from this repository, whatever their comments and layout."""
    graph = grimp.build_graph("benchmarks", "bids_msseg", cache_dir=None)
    reached = {module, *graph.find_upstream_modules(module)}
    packages = {name.rsplit(".", up)[0] for name in reached for up in range(1, name.count(".") + 1)}
    sources = (Path(find_spec(name).origin).read_text() for name in sorted(reached | packages))
    return hashlib.sha256("".join(map(without_comments, sources)).encode()).hexdigest()


def without_comments(source: str) -> str:
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            node.body = node.body[1:]
    return ast.dump(tree)


@cache
def _scans_digest(data: Path) -> list[tuple[str, str | None]]:
    return [(path.relative_to(data).as_posix(), file_digest(path)) for path in sorted(data.rglob("*.nii.gz"))]
