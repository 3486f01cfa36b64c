"""Whole-brain and multiple-sclerosis lesion segmentation.

The names in `__all__` are the public interface. Every submodule is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bids_msseg.errors import InputError
from bids_msseg.settings import Settings

if TYPE_CHECKING:
    from bids_msseg.result import Segmentation
    from bids_msseg.segmentation.pipeline import segment

__version__ = "0.3.0"
__all__ = ["InputError", "Segmentation", "Settings", "segment"]

# These pull in nibabel and JAX, which `--help` should not wait for.
_LATE_IMPORTS = {"Segmentation": "bids_msseg.result", "segment": "bids_msseg.segmentation.pipeline"}


def __getattr__(name: str) -> Any:
    if name not in _LATE_IMPORTS:
        raise AttributeError(f"module 'bids_msseg' has no attribute {name!r}")
    return getattr(import_module(_LATE_IMPORTS[name]), name)
