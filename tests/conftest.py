import os
from pathlib import Path

import pytest

import dotmpi  # noqa: F401  (prepares the environment before h5py and NumPy load)


@pytest.fixture
def samples():
    folder = os.environ.get("DOTMPI_SAMPLES")
    if not folder:
        pytest.skip("DOTMPI_SAMPLES does not name the folder of other people's sample files")
    return Path(folder)
