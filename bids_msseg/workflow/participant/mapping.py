"""What a run asks of standard space: the cortical parcels, the user's regions, and outputs in that space."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from bids_msseg.errors import InputError
from bids_msseg.files import file_digest

logger = logging.getLogger(__name__)


class Mapped(NamedTuple):
    """`standard` is the file of the template and the parcels, where it could be had."""

    standard: Path | None = None
    output_space: bool = False
    regions: Mapping[str, Path] = {}

    def describe(self) -> dict[str, Any]:
        """What decides the outputs, for a scan's record."""
        from bids_msseg.atlas.parcels import PARCELS, SPACE
        from bids_msseg.dataset.regions import names_table

        regions = {
            name: [file_digest(each) for each in (path, names_table(path)[0]) if each]
            for name, path in self.regions.items()
        }
        return {"Parcels": [PARCELS] * bool(self.standard), "Spaces": [SPACE] * self.output_space, "Regions": regions}

    def is_answered_by(self, record: Mapping[str, Any]) -> bool:
        """Parcels that an earlier run made are worth keeping when this one has no template."""
        wanted, made = self.describe(), record.get("Mapped", Mapped().describe())
        return made == (wanted if self.standard else made)


def prepare_mapping(atlas: Path, output_space: bool, regions: Mapping[str, Path]) -> Mapped:
    from bids_msseg.atlas.standard import load_standard
    from bids_msseg.atlas.standard_cache import standard_file
    from bids_msseg.dataset.regions import check_space, names_table, read_regions

    try:
        standard = standard_file(atlas)
    except InputError as error:
        if output_space or regions:
            raise
        logger.warning("The cortical parcels are left out. %s", error)
        return Mapped()
    template = load_standard(standard).template
    for path in regions.values():
        check_space(path, read_regions(path), template)
        for note in names_table(path)[1]:
            logger.warning("%s", note)
    return Mapped(standard, output_space, regions)
