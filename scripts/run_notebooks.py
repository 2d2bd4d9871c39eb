"""Execute the notebooks, and fail on any error. With --save, store their fresh outputs."""

import argparse
from pathlib import Path

import nbformat
from nbclient import NotebookClient

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("notebooks", nargs="*", type=Path, help="by default all of them")
parser.add_argument("--save", action="store_true")
options = parser.parse_args()

for path in options.notebooks or sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb")):
    print(f"Running {path.name}", flush=True)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False).execute()
    if options.save:
        for cell in notebook.cells:
            if cell.cell_type == "code":
                # Progress bars clear themselves on screen, but would stay in the file.
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        nbformat.write(notebook, path)
