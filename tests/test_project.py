"""The manual's code runs, and imports point one way."""

import ast
import graphlib
import json
import re
import shlex

import pytest
from manual import assert_examples_run, blocks
from support import OUTSIDE, ROOT

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.models import MODELS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def example(page):
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem != "README"))


@pytest.mark.parametrize("page", [example(page) for page in PAGES if blocks(page, "python")])
def test_python_examples(page, tmp_path):
    assert_examples_run(page, tmp_path)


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


def cells_of(notebook, kind):
    return [cell for cell in json.loads(notebook.read_text())["cells"] if cell["cell_type"] == kind]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
@pytest.mark.slow
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if (OUTSIDE / "connectome-gw").exists():
        (tmp_path / "connectome-gw").symlink_to(OUTSIDE / "connectome-gw")
    names = {"__name__": __name__}
    for cell in cells_of(path, "code"):
        exec("".join(cell["source"]), names)
    assert "figure" in names or names["report"]["results"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks_hold_the_outputs_of_one_clean_run(path):
    """`make pictures` stores them."""
    for count, cell in enumerate(cells_of(path, "code"), 1):
        assert cell["execution_count"] == count
        pictures = sum("image/png" in output.get("data", {}) for output in cell["outputs"])
        assert pictures == "".join(cell["source"]).count("jw.plot(")
        for output in cell["outputs"]:
            assert output["output_type"] != "error" and output.get("name") != "stderr"
            text = "".join(output.get("text") or output["data"]["text/plain"])
            assert not re.search(r"(?<!\w)/\w+/", text), "a path of this machine"
    assert path.stat().st_size < 300_000


def test_the_api_pages_have_every_public_name():
    listed = set(re.findall(r"`(\w+)[`(]", (ROOT / "docs" / "api.md").read_text()))
    assert set(jw.__all__) <= listed
    pages = "".join(page.read_text() for page in PAGES if page.stem.startswith("api-"))
    assert sorted(re.findall(r"(?m)^::: jaxwave\.(\w+)$", pages)) == jw.__all__


def test_the_commands_page_agrees_with_help(capsys):
    def help_of(*words):
        with pytest.raises(SystemExit):
            main([*words, "--help"])
        return capsys.readouterr().out.partition("Examples:")[0]

    def options(text):
        return set(re.findall(r"--[a-z][a-z-]*", text))

    page = (ROOT / "docs" / "commands.md").read_text()
    shared, *sections = page.split("\n## jaxwave ")
    sections = dict(section.split("\n", 1) for section in sections)
    assert set(sections) == set(re.findall(r"(?m)^  (\w+)  ", help_of()))
    everywhere = options(help_of())
    for command, section in sections.items():
        real = options(" ".join(re.findall(r"(?m)^  (-.*?)(?:  |$)", help_of(command))))
        assert options(section) <= real <= options(shared + section), command
        everywhere |= real
    assert options(shared) <= everywhere


def test_links_lead_somewhere():
    """As GitHub follows them. `make docs` checks those of the site."""
    for page in [*PAGES, *NOTEBOOKS, ROOT / "notebooks" / "README.md"]:
        text = page.read_text()
        if page in NOTEBOOKS:
            text = "\n".join("".join(cell["source"]) for cell in cells_of(page, "markdown"))
        prose = re.sub(r"(?ms)^```.*?^```|^    [^\n]*", "", text)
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


def imports(package):
    """Each module's imports from the package, also in functions and for type checkers."""
    files = {
        path.relative_to(package.parent).with_suffix("").parts: path
        for path in package.rglob("*.py")
    }
    files = {name[:-1] if name[-1] == "__init__" else name: path for name, path in files.items()}
    for module, path in files.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                prefix = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
                for alias in node.names:
                    name = (*prefix, *alias.name.split("."))
                    name = name if name in files else name[:-1]
                    # The top module names all the others, and loads none until it is asked.
                    if name in files and len(module) > 1:
                        yield module, name


def circle(package):
    """Modules or sibling folders that import each other in a circle, if there are any."""
    graph = graphlib.TopologicalSorter()
    for module, imported in imports(package):
        graph.add(".".join(module), ".".join(imported))
        for depth, (own, other) in enumerate(zip(module, imported, strict=False), 1):
            if own != other:
                graph.add(".".join(module[:depth]) + ".*", ".".join(imported[:depth]) + ".*")
                break
    try:
        graph.prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_imports_follow_the_order_in_the_architecture_page():
    page = (ROOT / "docs" / "architecture.md").read_text()
    listed = re.findall(r"(?m)^\| `(\w+)` \|", page)
    layers = ["__main__", *listed, "progress", "limits", "errors", "version"]
    for module, imported in imports(ROOT / "jaxwave"):
        # The top module reaches every layer, so only those that act as a user may import it.
        layer = imported[1] if imported[1:] else "papers"
        assert layers.index(layer) >= layers.index(module[1]), (module, imported)


def test_no_imports_go_in_a_circle():
    assert circle(ROOT / "jaxwave") is None


@pytest.mark.parametrize(
    "files",
    [
        {"a/x": "from p.a import y", "a/y": "def f():\n    import p.a.x"},
        {"a/__init__": "from p.a.x import X", "a/x": "if TYPE_CHECKING:\n    from p.a import A"},
        {"a/b/x": "import p.a.c.x", "a/b/y": "", "a/c/x": "", "a/c/y": "import p.a.b.y"},
    ],
)
def test_a_hidden_circle_is_found(files, tmp_path):
    for name, text in files.items():
        path = tmp_path / "p" / f"{name}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert circle(tmp_path / "p")
