"""The manual's code runs, and imports point one way."""

import ast
import re
import shlex

import pytest
from support import ROOT

from jaxwave.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    exec("\n".join(blocks(page, "python")), names)
    assert "jw" in names


@pytest.mark.parametrize(
    "line",
    sorted(
        {
            line
            for p in PAGES
            for b in blocks(p, "sh")
            for line in re.findall(r"(?m)^jaxwave (.*)", b)
        }
    ),
)
def test_command_examples(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit) as exit:
        main(shlex.split(line, comments=True))
    assert exit.value.code == 0


def test_imports_follow_the_order_in_the_architecture_page():
    page = (ROOT / "docs" / "architecture.md").read_text()
    layers = [*re.findall(r"(?m)^\| `(\w+)` \|", page), "limits", "errors"]
    for path in (ROOT / "jaxwave").glob("*/**/*.py"):
        own = layers.index(path.relative_to(ROOT / "jaxwave").parts[0])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxwave."):
                assert layers.index(node.module.split(".")[1]) >= own, f"{path}: {node.module}"
