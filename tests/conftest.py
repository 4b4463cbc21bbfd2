import os
from pathlib import Path

import pytest

DEFAULT_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets that may not be redistributed with the project."""
    folder = Path(os.environ.get("XCFSTM_TEST_DATA", DEFAULT_DATA))
    if not folder.is_dir():
        pytest.skip("needs the real data sets: name their folder in XCFSTM_TEST_DATA")
    return folder
