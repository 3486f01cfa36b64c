import pytest

from tests.corrections.spots import SpottedStudy


@pytest.fixture
def study(tmp_path, monkeypatch):
    return SpottedStudy(tmp_path, monkeypatch)


@pytest.fixture
def single(study):
    assert study.add("sub-01").run() == 0
    return study


@pytest.fixture
def followed(study):
    assert study.add("sub-01_ses-1", "sub-01_ses-2").run("--longitudinal") == 0
    return study
