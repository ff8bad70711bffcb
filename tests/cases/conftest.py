import pytest

from jaxrecon.cases import write_example
from tests.installed import outsider_installed


@pytest.fixture(scope="module")
def level_kind(tmp_path_factory):
    """The kind in `outsider.lake`, whose answer has a closed form."""
    with outsider_installed(tmp_path_factory.mktemp("site")):
        yield


@pytest.fixture
def level(level_kind, tmp_path):
    """The path of that kind's example."""
    return write_example("level", tmp_path / "case")
