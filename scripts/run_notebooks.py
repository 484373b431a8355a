"""Run the notebooks at a reduced size. With `--full`, run them in full and keep their outputs."""

import argparse
import os
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
SENATE = Path(os.environ.get("B2L_SHARED_DIR", ROOT.parent / "shared")) / "data" / "senate"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true")
    parser.add_argument(
        "notebooks", nargs="*", type=Path, default=sorted((ROOT / "notebooks").glob("*.ipynb"))
    )
    args = parser.parse_args()
    os.environ["B2L_REDUCED"] = "" if args.full else "1"
    if SENATE.is_dir():
        os.environ.setdefault("B2L_DATA_DIR", str(SENATE.resolve()))
    for path in args.notebooks:
        if "senate" in path.name and not (args.full or "B2L_DATA_DIR" in os.environ):
            print(f"{path.name}: skipped, as the Senate file is absent and this check uses no network")
            continue
        notebook = nbformat.read(path, as_version=4)
        with tempfile.TemporaryDirectory() as folder:
            NotebookClient(
                notebook, timeout=None, record_timing=False, resources={"metadata": {"path": folder}}
            ).execute()
        if args.full:
            for cell in notebook.cells:
                # Warnings carry the paths of this machine. The notebooks print their findings themselves.
                cell.get("outputs", [])[:] = [
                    out for out in cell.get("outputs", []) if out.get("name") != "stderr"
                ]
            nbformat.write(notebook, path)
        print(f"{path.name}: ran", flush=True)


if __name__ == "__main__":
    main()
