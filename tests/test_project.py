"""The manual's code runs, and imports point one way."""

import ast
import json
import re
import shlex

import pytest
from support import ROOT

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.models import MODELS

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


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells = json.loads(path.read_text())["cells"]
    names = {"__name__": __name__}
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        assert not cell["outputs"]
        exec("".join(cell["source"]), names)
    assert "figure" in names or names["report"]["results"]


def test_the_api_page_lists_every_public_name_and_links_lead_somewhere():
    listed = set(re.findall(r"`(\w+)[`(]", (ROOT / "docs" / "api.md").read_text()))
    assert set(jw.__all__) <= listed
    for page in PAGES:
        prose = re.sub(r"(?ms)^```.*?^```|^    [^\n]*", "", page.read_text())
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / (file or page.name)
            assert target.exists(), f"{page.name}: {file}"
            if anchor:
                titles = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
                anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in anchors, f"{page.name}: {anchor}"


def test_no_model_is_named_in_code_outside_its_own_files():
    names = {*MODELS, *(kind.__name__ for kind in MODELS.values())}
    for path in (ROOT / "jaxwave").glob("*/**/*.py"):
        # These choose models on purpose.
        if path.parts[len(ROOT.parts) + 1] in ("models", "papers", "bench") or path.stem == "demo":
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            words = [getattr(node, field, None) for field in ("id", "attr", "value")]
            assert not names & {word for word in words if isinstance(word, str)}, path


def test_imports_follow_the_order_in_the_architecture_page():
    page = (ROOT / "docs" / "architecture.md").read_text()
    layers = [*re.findall(r"(?m)^\| `(\w+)` \|", page), "limits", "errors"]
    for path in (ROOT / "jaxwave").glob("*/**/*.py"):
        own = layers.index(path.relative_to(ROOT / "jaxwave").parts[0])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxwave."):
                assert layers.index(node.module.split(".")[1]) >= own, f"{path}: {node.module}"
