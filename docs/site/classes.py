"""A Griffe extension, which prepares the docstrings of classes for the API pages."""

import re

import griffe

import jaxwave as jw
from jaxwave.media.fields import REQUIRED
from jaxwave.media.parameters import Parameters, brief, shown


class Classes(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        if cls.docstring is None:
            return
        kind = getattr(jw, cls.name, None)
        if isinstance(kind, type) and issubclass(kind, Parameters):
            cls.docstring.value += f"\n\n{_table(kind)}"
        _without_types(cls.docstring)


def _without_types(docstring: griffe.Docstring) -> None:
    """Griffe reads `low, high:` as a name and a type, and guesses the types that it cannot find."""
    docstring.value = re.sub(
        r"(?m)^    \w+(, \w+)+:", lambda names: names[0].replace(", ", ",\xa0"), docstring.value
    )
    for section in docstring.parsed:
        if isinstance(section, griffe.DocstringSectionAttributes):
            for attribute in section.value:
                attribute.annotation = None


def _table(kind: type[Parameters]) -> str:
    """Parameters are declared as fields and inherited, so only the class can list them."""
    defaults = shown(kind.defaults())
    rows = []
    # Those that all lattices share say least about this one, so they come last.
    for name, spec in sorted(kind.specs().items(), key=lambda item: item[0] in jw.Lattice.specs()):
        if name in defaults:
            default = "required" if defaults[name] is REQUIRED else f"`{brief(defaults[name])}`"
            meaning = spec.doc + " (may vary from node to node)" * spec.per_node
            rows.append(f"| `{name}` | {default} | {meaning} |")
    return "\n".join(["| Parameter | Default | Meaning |", "|---|---|---|", *rows]) if rows else ""
