"""python docs/draw.py [PAGE ...]: run each page's Python, and keep the pictures that it shows."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent


def draw(page: Path) -> None:
    text = page.read_text()
    code = "\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", text))
    shown = [
        name for name in re.findall(r"\((?:docs/)?pictures/(.+?\.png)\)", text) if name in code
    ]
    if not shown:
        return
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "example.py").write_text(code)
        environment = {**os.environ, "MPLBACKEND": "agg"}
        subprocess.run([sys.executable, "example.py"], cwd=folder, env=environment, check=True)
        for name in shown:
            # With a palette, a plot takes a third of the room in git.
            picture = Image.open(Path(folder, name)).convert("RGB").quantize(256)
            picture.save(DOCS / "pictures" / name, optimize=True)
            print(f"{page.name}: {name}")


if __name__ == "__main__":
    for path in sys.argv[1:] or [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
        draw(Path(path))
