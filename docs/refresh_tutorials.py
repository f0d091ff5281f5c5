"""Run the notebooks in examples/ and store their outputs, which the site shows. Arguments name only some of them."""

import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[1] / "examples"

# A warning's first line starts with a temporary file's name, and its second quotes the source.
WARNING = re.compile(r"^\S+\.py:\d+: (\w+Warning: .*\n)(  .*\n)?", re.MULTILINE)
REPEATED_LINE = re.compile(r"^(.+\n)\1+", re.MULTILINE)
"""A package that adds a handler to the root logger, as econ-ark does, makes each message appear twice."""

WIDGET = "application/vnd.jupyter.widget-view+json"


def is_progress_bar(output: nbformat.NotebookNode) -> bool:
    data = output.get("data", {})
    return WIDGET in data or ("image/png" not in data and data.get("text/plain", "text").strip() == "")


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not is_progress_bar(output)]
            for output in cell.outputs:
                if output.output_type == "stream":
                    output.text = REPEATED_LINE.sub(r"\1", WARNING.sub(r"\1", output.text))
    notebook.metadata.pop("widgets", None)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(path.stem for path in EXAMPLES.glob("*.ipynb")):
        refresh(EXAMPLES / f"{name}.ipynb")
        print(f"Refreshed {name}", flush=True)
