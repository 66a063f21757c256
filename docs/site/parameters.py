"""Add a table of parameters to the docstring of each model, coupling and stimulus.

They are declared as fields and inherited, so only the class itself can list them.
"""

import griffe

import jaxwave as jw
from jaxwave.media.fields import REQUIRED
from jaxwave.media.parameters import Parameters, brief, shown


class ParameterTables(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        kind = getattr(jw, cls.name, None)
        if isinstance(kind, type) and issubclass(kind, Parameters) and cls.docstring:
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
