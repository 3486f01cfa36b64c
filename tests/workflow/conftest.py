import pytest

from tests.workflow.fakes import Study


@pytest.fixture
def study(tmp_path, monkeypatch):
    return Study(tmp_path, monkeypatch)
