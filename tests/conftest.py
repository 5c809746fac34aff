import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def shared_data():
    """The folder of published data files, which are not part of the repository."""
    folder = Path(os.environ.get("JAXEPI_DATA") or ROOT.parent / "shared" / "data").resolve()
    if not (folder / "italy").is_dir():
        pytest.skip("published data are absent: set JAXEPI_DATA to the folder that holds them")
    return folder
