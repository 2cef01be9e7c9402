"""Run the notebooks, and store their results with each figure as a small picture.

python -m examples.render                   # all of them
python -m examples.render examples/1*.ipynb
python -m examples.render --report demo.html  # also the report's picture
"""

import argparse
import base64
import io
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import nbformat
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image
from playwright.sync_api import Page, sync_playwright
from plotly.offline import get_plotlyjs

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))
FIGURE = "application/vnd.plotly.v1+json"
IMAGES = Path(__file__).parents[1] / "docs" / "images"
_STUDY = "7_did_robustness_help"  # Its figure is the README's.
_BROWSERS = ("chromium", "chromium-browser", "google-chrome")
_WIDTH, _HEIGHT, _SHARPNESS, _COLOURS = 820, 450, 1.5, 128
_DRAW = """async ({data, layout}) => {
    const figure = document.getElementById("figure");
    figure.style.cssText = `width: ${layout.width}px; height: ${layout.height}px`;
    await Plotly.newPlot(figure, data, layout, {staticPlot: true});
}"""


@contextmanager
def fresh_kernel() -> Iterator[AsyncKernelManager]:
    """One kernel for all notebooks, because importing vectorbt takes longer than some run."""
    manager = AsyncKernelManager()
    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, "PLOTLY_RENDERER": "plotly_mimetype"}
        run_sync(manager.start_kernel)(cwd=folder, env=environment)
        try:
            yield manager
        finally:
            run_sync(manager.shutdown_kernel)(now=True)


def outputs_of(notebook: NotebookNode) -> list[NotebookNode]:
    """The outputs of all cells."""
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def execute(path: Path, kernel: AsyncKernelManager, then: str = "") -> NotebookNode:
    """Return the notebook with fresh outputs, after running the code `then` in its namespace."""
    notebook, code = nbformat.read(path, 4), nbformat.v4.new_code_cell
    run = nbformat.v4.new_notebook(cells=[code("%reset -sf"), *notebook.cells, code(then)])
    client = NotebookClient(run, kernel, timeout=None, record_timing=False, coalesce_streams=True)
    try:
        client.execute()
    finally:
        if client.kc is not None:
            client.kc.stop_channels()
    notebook.cells = run.cells[1:-1]
    for output in outputs_of(notebook):
        if output.get("name") == "stderr" and "Warning" in output.text:
            raise RuntimeError(f"{path.name} must run without warnings:\n{output.text}")
    return notebook


def _picture(figure: dict, page: Page) -> str:
    layout = {"height": _HEIGHT, **figure["layout"], "width": _WIDTH}
    page.evaluate(_DRAW, {"data": figure["data"], "layout": layout})
    image = Image.open(io.BytesIO(page.locator("#figure").screenshot())).convert("RGB")
    # A palette makes the file a fraction of the size.
    image.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE).save(file := io.BytesIO(), "PNG")
    return base64.b64encode(file.getvalue()).decode()


def _freeze(notebook: NotebookNode, page: Page) -> None:
    """Keep what any viewer shows, and nothing that differs from run to run."""
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for count, cell in enumerate(cells, start=1):
        cell.execution_count = count
        # What is left on standard error are notices of compiling and downloading.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = count
            if FIGURE in output.get("data", {}):
                output.data = {"image/png": _picture(output.data[FIGURE], page)}
                output.metadata = {"image/png": {"width": _WIDTH}}


def main() -> None:
    """Render the notebooks that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, default=NOTEBOOKS, help="default: all")
    parser.add_argument("--report", type=Path, help="the report to take a picture of")
    arguments = parser.parse_args()
    paths = arguments.notebooks
    if missing := [str(path) for path in paths if not path.is_file()]:
        parser.error(f"no such notebook: {', '.join(missing)}")
    if (browser := next(filter(None, map(shutil.which, _BROWSERS)), None)) is None:
        parser.error(f"the pictures need one of {', '.join(_BROWSERS)} on PATH")
    with fresh_kernel() as kernel:
        notebooks = {path: execute(path, kernel) for path in paths}
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=browser)
        page = chromium.new_page(device_scale_factor=_SHARPNESS)
        page.set_content('<div id="figure"></div>')
        page.add_script_tag(content=get_plotlyjs())
        for path, notebook in notebooks.items():
            _freeze(notebook, page)
            nbformat.write(notebook, path)
            if path.stem == _STUDY:
                pictures = (each.get("data", {}).get("image/png") for each in outputs_of(notebook))
                (IMAGES / "study.png").write_bytes(base64.b64decode(next(filter(None, pictures))))
            print(f"{path.name}: {path.stat().st_size / 1000:.0f} KB", file=sys.stderr)
        if arguments.report:
            page = chromium.new_page(viewport={"width": 1200, "height": 1260})
            page.goto(arguments.report.resolve().as_uri(), wait_until="networkidle")
            page.screenshot(path=IMAGES / "report.png")


if __name__ == "__main__":
    main()
