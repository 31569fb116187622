"""Run the notebooks. Each checks its own result. With --save, store their light outputs."""

import argparse
import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--save", action="store_true")
    options = parser.parse_args()
    # The kernel is started as `python`, which must be this environment's.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for path in options.notebooks:
        print(f"{path.name} ...", end=" ", flush=True)
        start, notebook = time.perf_counter(), nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=1200, record_timing=False).execute()
        print(f"passed in {time.perf_counter() - start:.0f} s")
        if options.save:
            for cell in notebook.cells:
                if cell.cell_type == "code":
                    # Progress bars go to stderr.
                    cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
