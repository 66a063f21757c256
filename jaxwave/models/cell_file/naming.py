"""What a cell's constants and states are called, and the other spellings that find them."""

import keyword
from collections import Counter
from collections.abc import Collection, Iterable

from jaxwave.models.cell_file.cell import Cell


def short(name: str) -> str:
    return name.rpartition(".")[2]


def identifiers(names: Iterable[str], taken: Collection[str] = ()) -> dict[str, str]:
    """The short name where that is unique and free, and otherwise `component_name`."""
    counts = Counter(map(short, names := list(names)))

    def is_free(word: str) -> bool:
        return word not in taken and not keyword.iskeyword(word)

    chosen = {n: short(n) for n in names if counts[short(n)] == 1 and is_free(short(n))}
    for name in (name for name in names if name not in chosen):
        word = name.replace(".", "_")
        while not is_free(word) or word in chosen.values() or word in counts:
            word += "_"
        chosen[name] = word
    return {name: chosen[name] for name in names}


def fields_of(cell: Cell, taken: Collection[str]) -> dict[str, str]:
    """A derived constant, often a mere copy of another, takes no name from one that has a value."""
    fields = identifiers((c.name for c in cell.constants if not c.derived), taken)
    taken = {*taken, *fields.values(), *map(short, fields)}
    return fields | identifiers((c.name for c in cell.constants if c.derived), taken)


def meant_by(word: str, names: Iterable[str]) -> list[str]:
    """The names that `word` spells, in whole or from some dot on."""
    return [
        name
        for name in names
        for parts in [name.split(".")]
        if word in (glue.join(parts[k:]) for k in range(len(parts)) for glue in (".", "_", "__"))
        or word == f"{parts[0]}.{parts[-1]}"
    ]
