"""Execute the notebooks, and fail on any error. With --save, store their fresh outputs."""

import argparse
import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def keep_warnings(outputs: list[nbformat.NotebookNode]) -> list[nbformat.NotebookNode]:
    """Reduce standard error to its warnings, without the paths of the files that gave them.

    Progress bars clear themselves on screen, but would stay in the file.
    """
    kept = []
    for output in outputs:
        if output.get("name") == "stderr":
            output.text = "".join(re.findall(r":\d+: (\w*Warning: .*\n)", output.text))
            if not output.text:
                continue
        kept.append(output)
    return kept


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
                cell.outputs = keep_warnings(cell.outputs)
        nbformat.write(notebook, path)
