import json
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import b2l_jax as b2l
from b2l_jax.runtime import devices

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

SHARED = Path(os.environ.get("B2L_SHARED_DIR", Path(__file__).parents[2] / "shared"))
LONGEST_FILES = tuple(
    f"tests/{name}.py"
    for name in (
        "inference/test_langevin",
        "inference/test_pure",
        "inference/test_traps",
        "gaps/test_shared",
        "release/test_release",
        "sampling/test_matrix",
        "test_docs",
        "varying/test_exact",
    )
)


def pytest_configure(config):
    """Workers and subprocesses share their compilations for one run, and leave the user's cache alone."""
    # The tests' own programs are tiny, and most of their time is compilation.
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
    if "B2L_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["B2L_CACHE_DIR"] = folder.name


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no core waits for one at the end."""
    items.sort(key=lambda item: not item.nodeid.startswith(LONGEST_FILES))


@pytest.fixture(scope="session", autouse=True)
def on_any_accelerator():
    """Left to itself, the library would fit the tests' small panels on the CPU."""
    with jax.default_device(jax.devices()[0] if devices.is_accelerator() else None):
        yield


@pytest.fixture
def on_cpu():
    """For a test of what the library does on a CPU, where JAX's default device may be a GPU."""
    with devices.using("cpu"):
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder with `data/` and `reference/`, which are other people's and not in the project."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real panels are absent: set B2L_SHARED_DIR to the folder that holds data/")
    return SHARED


@pytest.fixture(scope="session")
def senate_reference(shared):
    return json.loads((shared / "reference" / "senate.json").read_text())


@pytest.fixture(scope="session")
def senate(shared, senate_reference):
    """The paper's model, and Congresses 99 to 101."""
    folder = shared / "data" / "senate"
    model = b2l.Model(sign=senate_reference["sign"], interaction=senate_reference["interaction"])
    return model, b2l.read_panel(folder / "ties.csv", nodes=folder / "nodes.csv")[:3]


@pytest.fixture(scope="session")
def senate_fit(senate):
    with pytest.warns(b2l.FitWarning, match="unidentified"):
        return b2l.fit(*senate, progress=False)
