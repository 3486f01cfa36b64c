"""Whole-brain and multiple-sclerosis lesion segmentation.

The names in `__all__` are the public interface. Every submodule is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bids_msseg.errors import InputError
from bids_msseg.settings import Settings

if TYPE_CHECKING:
    from bids_msseg.api.scan import Segmentation, segment
    from bids_msseg.api.tables import load_tables
    from bids_msseg.api.visits import segment_visits

__version__ = "0.3.0"
__all__ = ["InputError", "Segmentation", "Settings", "load_tables", "segment", "segment_visits"]

# These pull in nibabel and JAX, which `--help` should not wait for.
_LATE_IMPORTS = {"Segmentation": "scan", "segment": "scan", "load_tables": "tables", "segment_visits": "visits"}


def __getattr__(name: str) -> Any:
    if name not in _LATE_IMPORTS:
        raise AttributeError(f"module 'bids_msseg' has no attribute {name!r}")
    return getattr(import_module(f"bids_msseg.api.{_LATE_IMPORTS[name]}"), name)
