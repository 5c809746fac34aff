import pytest

from jaxepi.series.files.open_table import _text_table
from jaxepi.series.read import read_series


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file."""

    def read(content, **options):
        path = tmp_path / "cases.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(path, **options)

    return read


@pytest.fixture(autouse=True)
def _nothing_remembered():
    """Tests change the limits under which a table was read."""
    _text_table.cache_clear()
