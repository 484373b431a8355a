import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

SHARED = Path(os.environ.get("B2L_SHARED_DIR", Path(__file__).parents[2] / "shared"))


@pytest.fixture(scope="session")
def shared():
    """The folder with `data/` and `reference/`, which are other people's and not in the project."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real panels are absent: set B2L_SHARED_DIR to the folder that holds data/")
    return SHARED
