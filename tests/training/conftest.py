from dataclasses import replace

import pytest

from bids_msseg.atlas.store import save_atlas
from bids_msseg.registration.transforms import shift
from tests.training.toy_atlas import toy_atlas
from tests.workflow import fakes


@pytest.fixture(scope="session")
def base(tmp_path_factory):
    folder = tmp_path_factory.mktemp("toy") / "atlas"
    save_atlas(toy_atlas(), folder)
    return folder


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Each scan's atlas lies 3 mm to the right of its world, and the inner nodes are moved 2 mm forwards."""
    import bids_msseg.training.prior
    import bids_msseg.training.shape  # noqa: F401  They must not bind the stand-ins.

    level, plain = toy_atlas().fine, fakes.fake_segment

    def segment(*arguments, **keywords):
        result = plain(*arguments, **keywords)
        fit = {**result.fit, "node_positions": (level.nodes + level.mobile * [0, 2, 0]).astype("f4")}
        return replace(result, fit=fit, transforms={**result.transforms, "atlas": shift([3, 0, 0])})

    monkeypatch.setattr(fakes, "fake_segment", segment)
    return fakes.Study(tmp_path, monkeypatch)
