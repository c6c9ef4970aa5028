"""Run the notebooks, and fail if one does. With --store, save their outputs."""

import argparse
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent


def run(path: Path, store: bool) -> None:
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    NotebookClient(notebook, timeout=1800, record_timing=False).execute(cwd=FOLDER)
    if store:
        # Warnings and progress bars name the paths of this machine.
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        notebook.metadata.language_info = {"name": "python"}
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--store", action="store_true")
    options = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Another backend would keep the figures out of the outputs.
    os.environ.pop("MPLBACKEND", None)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda path: run(path, options.store), options.notebooks))


if __name__ == "__main__":
    main()
