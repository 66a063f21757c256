"""Running the manual's examples as a reader would."""

import os
import re
import subprocess
import sys


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def assert_examples_run(page, folder, **variables):
    """In a new process with XLA's usual flags. They must draw the pictures that they name."""
    code = "\n".join(blocks(page, "python"))
    (folder / "example.py").write_text(code)
    environment = os.environ | {"MPLBACKEND": "agg", "XLA_FLAGS": ""} | variables
    done = subprocess.run(
        [sys.executable, "example.py"], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    for name in re.findall(r"pictures/(.+?\.png)\)", page.read_text()):
        assert name not in code or (folder / name).stat().st_size, name
