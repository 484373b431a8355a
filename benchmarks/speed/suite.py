"""`make test` beside that of release 0.1.0, in one environment. That one ran its slow tests too."""

import os
import subprocess
import sys
from pathlib import Path

from benchmarks import common


def elapsed(title: str, folder: Path, *choice: str) -> float:
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-n",
        "auto",
        "--maxprocesses",
        "4",
        "--dist",
        "loadfile",
    ]
    environment = os.environ | {"PYTHONPATH": str(folder), "B2L_SHARED_DIR": str(common.SHARED.resolve())}
    environment.pop("B2L_CACHE_DIR", None)
    done, cost = common.timed(
        lambda: subprocess.run(
            [*command, *choice], cwd=folder, env=environment, capture_output=True, text=True
        )
    )
    print(f"{title}: {done.stdout.splitlines()[-1]}", flush=True)
    return cost.wall


if __name__ == "__main__":
    with common.first_release() as old:
        theirs = elapsed("0.1.0", old)
    ours = elapsed("make test", common.ROOT, "-m", "not slow", "--no-loadscope-reorder")
    print(f"make test takes {ours / theirs:.2f} times as long")
