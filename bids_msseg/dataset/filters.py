"""The `--bids-filter-file`: which entities each contrast's image must have."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bids_msseg.dataset.sidecars import name_parts, read_json_object
from bids_msseg.errors import InputError
from bids_msseg.settings import CONTRASTS

# The entities that an anatomical image may have: pybids's name for each, and its key in a file name.
ENTITY_KEYS = {
    "task": "task",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "run": "run",
    "echo": "echo",
    "part": "part",
    "chunk": "chunk",
}
_FILTER_NAMES = (*ENTITY_KEYS, "extension", "datatype", "suffix")
_LONG_NAMES = {key: name for name, key in ENTITY_KEYS.items()}
# What filter files for other BIDS Apps hold.
_OTHER_DATA = ("fmap", "bold", "sbref", "func", "roi", "mask", "dwi", "pet", "asl", "m0scan", "perf", "epi", "t2starw")
_ALWAYS_MET = (("session", "*"), ("space", None), ("desc", None), ("direction", None))

logger = logging.getLogger(__name__)

Filter = Mapping[str, Sequence[str | int | None]]


def read_filters(path: Path, contrasts: Sequence[str]) -> dict[str, Filter]:
    """For each contrast that the file names, the allowed values of each entity."""
    known = {contrast.lower(): contrast for contrast in contrasts}
    filters: dict[str, Filter] = {}
    for key, entities in read_json_object(path).items():
        if key.lower() not in known:
            other_type = isinstance(entities, dict) and entities.get("datatype", "anat") != "anat"
            if not other_type and key.lower() not in (*_OTHER_DATA, *map(str.lower, CONTRASTS)):
                raise InputError(f"{path} has the key {key!r}, which is no contrast. Use one of: {', '.join(known)}.")
            logger.warning("%s: the entry %r is ignored, as those images are not used.", path.name, key)
            continue
        if not isinstance(entities, dict):
            raise InputError(f'{path}: {key!r} does not hold entities. Write it like {{"{key}": {{"run": 2}}}}.')
        binding = {name: value for name, value in entities.items() if (name, value) not in _ALWAYS_MET}
        filters[known[key.lower()]] = dict(_condition(path, name, value) for name, value in binding.items())
    return filters


def entities_of(path: Path) -> dict[str, Any]:
    """What an anatomical image's name says, under the names that filters use."""
    *pairs, suffix = name_parts(path)
    entities: dict[str, Any] = {"datatype": "anat", "suffix": suffix, "extension": "".join(path.suffixes)}
    for key, _, label in (pair.partition("-") for pair in reversed(pairs)):
        if key in _LONG_NAMES and label and (key != "run" or label.isdecimal()):
            entities[_LONG_NAMES[key]] = int(label) if key == "run" else label
    return entities


def matches(entities: Mapping[str, Any], wanted: Filter) -> bool:
    return all(any(_allows(value, entities.get(name)) for value in values) for name, values in wanted.items())


def _condition(path: Path, name: str, value: Any) -> tuple[str, list[str | int | None]]:
    name = _LONG_NAMES.get(name, name)
    if name not in _FILTER_NAMES:
        raise InputError(
            f"{path} has the unknown entity {name!r}. Use one of: {', '.join(_FILTER_NAMES)}. "
            "Participants and sessions are chosen with --participant-label and --session-label."
        )
    values = value if isinstance(value, list) else [value]
    if not values or not all(item is None or type(item) in (str, int) for item in values):
        raise InputError(f'{path}: {name} is {value!r}. Give a label, a number, null, "*" or a list of those.')
    return name, values


def _allows(wanted: str | int | None, found: Any) -> bool:
    if wanted is None or found is None:
        return wanted is found
    if str(wanted).isdigit() and str(found).isdigit():
        return int(wanted) == int(found)
    return wanted == "*" or str(wanted).lstrip(".") == str(found).lstrip(".")
