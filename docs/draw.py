"""python docs/draw.py [FILE ...]: run pages and notebooks, and keep what they show.

A page's pictures go to docs/pictures, and a notebook's outputs into its own file.
"""

import base64
import io
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent


def with_palette(png: bytes) -> bytes:
    """With a palette, a plot takes a third of the room in git."""
    smaller = io.BytesIO()
    Image.open(io.BytesIO(png)).convert("RGB").quantize(256).save(smaller, "PNG", optimize=True)
    return smaller.getvalue()


def draw_page(page: Path, folder: str) -> None:
    text = page.read_text()
    code = "\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", text))
    shown = [
        name for name in re.findall(r"\((?:docs/)?pictures/(.+?\.png)\)", text) if name in code
    ]
    if not shown:
        return
    Path(folder, "example.py").write_text(code)
    environment = {**os.environ, "MPLBACKEND": "agg"}
    subprocess.run([sys.executable, "example.py"], cwd=folder, env=environment, check=True)
    for name in shown:
        (DOCS / "pictures" / name).write_bytes(with_palette(Path(folder, name).read_bytes()))
        print(f"{page.name}: {name}")


def draw_notebook(path: Path, folder: str) -> None:
    notebook = nbformat.read(path, as_version=4)
    metadata = notebook.metadata.copy()
    nbclient.execute(notebook, cwd=folder, record_timing=False, coalesce_streams=True)
    # The kernel adds its versions, which would change the file on every other machine.
    notebook.metadata = metadata
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        for output in list(cell.outputs):
            if output.get("name") == "stderr":
                # Progress and warnings hold times and paths, so they are shown and not kept.
                print(output.text, end="", file=sys.stderr)
                cell.outputs.remove(output)
            data = output.get("data", {})
            data.pop("text/html", None)
            if "image/png" in data:
                png = with_palette(base64.b64decode(data["image/png"]))
                data["image/png"] = base64.b64encode(png).decode()
    nbformat.write(notebook, path)
    print(path.name)


if __name__ == "__main__":
    everything = [ROOT / "README.md", *DOCS.glob("*.md"), *ROOT.glob("notebooks/*.ipynb")]
    for path in map(Path, sys.argv[1:] or sorted(everything)):
        with tempfile.TemporaryDirectory() as folder:
            (draw_notebook if path.suffix == ".ipynb" else draw_page)(path, folder)
