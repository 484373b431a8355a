"""Whole processes that do little, beside one that only imports JAX."""

import compileall
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import b2l_jax as b2l
from benchmarks import common

REPEATS = 9
FIT = """
import b2l_jax as b2l
from benchmarks.panels import FIRST
read, model = FIRST[{!r}]
assert not b2l.fit(model, read(), progress=False).findings
"""
PROGRAMS = {
    "import b2l_jax": "import b2l_jax",
    "the same, with fit": "from b2l_jax import fit",
    "b2l --help": "from b2l_jax.cli import main; main(['--help'])",
    **{case: FIT.format(case) for case in ("flo_triangle", "tribes_joint")},
}


def cpu(code: str, cache: str) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    environment = os.environ | {"B2L_CACHE_DIR": cache}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def costs(code: str) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        return [cpu(each, cache) for each in ("import jax", code, code)]


if __name__ == "__main__":
    common.need_shared()
    compileall.compile_dir(Path(b2l.__file__).parent, quiet=1)  # as an installer does
    for title, code in PROGRAMS.items():
        alone, cold, warm = np.transpose([costs(code) for _ in range(REPEATS)])
        print(
            f"{title}: {common.spread(cold / alone, 1)} times `import jax` cold, and "
            f"{common.spread(warm / alone, 1)} warm; that takes {np.median(alone):.2f} s of CPU",
            flush=True,
        )
