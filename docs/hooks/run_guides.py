"""Run notebooks, and store their outputs in them: `python docs/hooks/run_guides.py NOTEBOOK...`."""

import sys

import nbclient
import nbformat

SHORT_WARNINGS = """
import warnings
warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\\n"
"""
"""Run before each notebook. A warning would otherwise name a file of the machine that ran it."""


def run(path):
    notebook = nbformat.read(path, 4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SHORT_WARNINGS))
    nbclient.execute(notebook, timeout=1200, record_timing=False)
    del notebook.cells[0]
    del notebook.metadata["language_info"]
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for number, cell in enumerate(code, start=1):
        cell.execution_count = number
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = number
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in sys.argv[1:]:
        run(path)
