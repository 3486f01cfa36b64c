from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared_dir():
    if not (SHARED / "data").is_dir():
        pytest.skip(f"needs the real scans and reference files in {SHARED}")
    return SHARED


@pytest.fixture(scope="session")
def atlas():
    from bids_msseg.atlas.cache import atlas_folder
    from bids_msseg.atlas.store import load_atlas

    return load_atlas(atlas_folder(None))


@pytest.fixture(scope="session")
def simulated(atlas):
    from bids_msseg.training.simulation import simulate_scan

    return simulate_scan(atlas, seed=1)


@pytest.fixture(scope="session")
def segmented(simulated):
    from bids_msseg import Settings, segment

    return segment(simulated.images, Settings(save_probabilities=True))
