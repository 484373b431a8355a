"""Install outside the checkout, from a wheel and from a git URL, and use it as the README says."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1].resolve()


def main() -> None:
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def run(*command: object) -> None:
            subprocess.run(list(map(str, command)), cwd=folder, check=True, stdout=subprocess.DEVNULL)

        run(sys.executable, "-m", "build", "--outdir", "dist", ROOT)
        run(sys.executable, "-m", "venv", "env")
        python = folder / "env" / "bin" / "python"
        for source in [*(folder / "dist").glob("*.whl"), f"git+{ROOT.as_uri()}"]:
            run(python, "-m", "pip", "install", "--quiet", source)
            run(python.with_name("b2l"), "demo", "--quiet")
            (folder / "b2l-demo" / "report.html").unlink()
            run(python, "-c", example)
            run(python, "-m", "pip", "uninstall", "--quiet", "--yes", "b2l-jax")
            print(f"The demo and the README's example ran, installed from {Path(source).name}.", flush=True)


if __name__ == "__main__":
    main()
