"""MkDocs hooks: the README and the notebooks become pages, and formulas become MathML."""

import base64
import html
import json
import logging
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
_log = logging.getLogger("mkdocs.hooks")


def on_files(files: Files, config: MkDocsConfig) -> None:
    contents = {name: (ROOT / name).read_bytes() for name in ("README.md", "notebooks/README.md")}
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        contents.update(_notebook(path))
    for name, content in contents.items():
        files.append(File.generated(config, name, content=content))


def _notebook(path: Path) -> Iterator[tuple[str, bytes]]:
    """The files of its page: the stored pictures, and then the Markdown."""
    parts = []
    for cell in json.loads(path.read_bytes())["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", []):
            data = output.get("data") or {"text/plain": output["text"]}
            if "image/png" in data:
                name = f"{path.stem}-{len(parts)}.png"
                yield f"notebooks/{name}", base64.b64decode(data["image/png"])
                parts.append(f"![The picture that this cell draws]({name})")
            else:
                parts.append(f"```{{.text .output}}\n{''.join(data['text/plain']).rstrip()}\n```")
    yield f"notebooks/{path.stem}.md", "\n\n".join(parts).encode()


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Links are written for the repository. In the site, docs/ is merged into its root."""
    folder = posixpath.dirname(page.file.src_uri)
    written_in = folder if page.file.generated_by else "docs"

    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(written_in, link[0])).removeprefix("docs/")
        target = "notebooks/README.md" if target == "notebooks" else target.replace(".ipynb", ".md")
        return posixpath.relpath(target, folder or ".")

    return re.sub(r"(?<=\]\()[\w./-]+(?=[#)])", moved, markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Browsers draw MathML themselves, so the site needs no script for formulas."""

    def rendered(formula: re.Match[str]) -> str:
        tag, latex = formula[1], html.unescape(formula[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        # What the converter does not know, it passes on as it is.
        for command in re.findall(r"\\[a-zA-Z]+", mathml):
            _log.warning("%s: cannot draw %s in %s", page.file.src_uri, command, latex)
        # It also leaves no space between a factor and a function, as in `a \exp(x)`.
        mathml = re.sub(r"(</m[in]>)(<mi>[a-z]{2})", r'\1<mspace width="0.17em"/>\2', mathml)
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return re.sub(r'(?s)<(span|div) class="arithmatex">(.*?)</\1>', rendered, content)
