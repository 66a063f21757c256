"""Add a table of parameters to the docstring of each model, coupling and stimulus.

They are declared as fields and inherited, so only the class itself can list them.
"""

import re

import griffe

import jaxwave as jw
from jaxwave.media.fields import REQUIRED
from jaxwave.media.parameters import Parameters, brief, shown

_GROUP = re.compile(r"(?m)^    \w+(, \w+)+:")


class ParameterTables(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        if cls.docstring is None:
            return
        # In the attributes `estimate, stderr:`, Griffe would take what follows a space for a type.
        cls.docstring.value = _GROUP.sub(
            lambda names: names[0].replace(", ", ",\xa0"), cls.docstring.value
        )
        kind = getattr(jw, cls.name, None)
        if isinstance(kind, type) and issubclass(kind, Parameters):
            cls.docstring.value += f"\n\n{_table(kind)}"


def _table(kind: type[Parameters]) -> str:
    defaults = shown(kind.defaults())
    rows = []
    # Those that all lattices share say least about this one, so they come last.
    for name, spec in sorted(kind.specs().items(), key=lambda item: item[0] in jw.Lattice.specs()):
        if name in defaults:
            default = "required" if defaults[name] is REQUIRED else f"`{brief(defaults[name])}`"
            meaning = spec.doc + " (may vary from node to node)" * spec.per_node
            rows.append(f"| `{name}` | {default} | {meaning} |")
    return "\n".join(["| Parameter | Default | Meaning |", "|---|---|---|", *rows]) if rows else ""
