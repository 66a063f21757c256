"""The JSON files that describe a store, and the names of the files that they call for."""

import itertools
import json
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxwave.errors import InputError

FORMAT_KEY, FORMAT = "jaxwave_store_format", 1
DOCUMENT = "zarr.json"
# Beside the arrays, Zarr would warn of files that it does not know.
LOCK = "status/writer.lock"
# Only the root tells whose results these are, so it is kept twice.
SPARE = "status/root.json"

# What file browsers, editors and network disks leave behind.
_LITTER = re.compile(r"\..*|.*~|#.*#|thumbs\.db|desktop\.ini|icon\r", re.IGNORECASE)

Document = dict[str, Any]


def read(file: Path) -> Document | None:
    """None if it is lost or cut."""
    try:
        document = json.loads(file.read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return None
    return document if isinstance(document, dict) else None


def write(file: Path, content: bytes) -> None:
    """In one step, and only if that changes it."""
    if file.is_file() and file.read_bytes() == content:
        return
    file.parent.mkdir(parents=True, exist_ok=True)
    scratch = file.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        with scratch.open("wb") as handle:
            handle.write(content)
            handle.flush()
            os.fsync(handle.fileno())
        scratch.replace(file)
    finally:
        scratch.unlink(missing_ok=True)


def leftovers(path: Path) -> list[Path]:
    """What a killed writer, this one or Zarr's, had not yet moved into place."""
    written = re.compile(r"(\d+|c|zarr|root)\.[0-9a-f]{32}\.partial")
    return [file for file in path.rglob("*.partial") if written.fullmatch(file.name)]


def root_of(path: Path, file: str = DOCUMENT) -> Document | None:
    """A store's root, if that is sound. Another program's, or a later release's, is refused."""
    root = read(path / file)
    if root is None:
        return None
    attrs = root.get("attributes")
    if not isinstance(attrs, dict) or FORMAT_KEY not in attrs:
        raise foreign(path)
    if attrs[FORMAT_KEY] != FORMAT:
        raise InputError(
            f"{path} has the store format {attrs[FORMAT_KEY]}, and this jaxwave reads {FORMAT}. "
            "Upgrade it."
        )
    return root


def array_of(path: Path, name: str) -> Document | None:
    """An array's own description, if that is sound."""
    array = read(path / name / DOCUMENT)
    return array if array and {"shape", "chunk_grid", "attributes"} <= array.keys() else None


def listed(root: Document | None) -> dict[str, Document]:
    """The root's copies of its arrays' descriptions."""
    return ((root or {}).get("consolidated_metadata") or {}).get("metadata", {})


def was_a_store(path: Path) -> bool:
    """Whether a folder with no root still has a file that only a sweep writes."""
    flags = (array_of(path, "status") or {}).get("attributes", {}).get("flag_meanings")
    return "not_computed" in str(flags) or (path / LOCK).exists() or (path / SPARE).exists()


def is_vacant(path: Path) -> bool:
    """Whether it is a folder with nothing in it but folders and litter, as after a purge."""
    # The files that describe a group of Zarr 2 are hidden too.
    if not path.is_dir() or (path / ".zgroup").exists():
        return False
    return all(
        _LITTER.fullmatch(entry.name) or (not entry.is_symlink() and is_vacant(entry))
        for entry in path.iterdir()
    )


def foreign(path: Path) -> InputError:
    return InputError(f"{path} is not the store of a jaxwave sweep.")


def chunk_shape(array: Document) -> tuple[int, ...]:
    return tuple(array["chunk_grid"]["configuration"]["chunk_shape"])


def chunk_indices(array: Document) -> Iterator[tuple[int, ...]]:
    lengths = zip(array["shape"], chunk_shape(array), strict=True)
    return itertools.product(*(range(-(-length // step)) for length, step in lengths))


def chunk_name(name: str, dimensions: int, index: tuple[int, ...] = ()) -> str:
    """The dimensions that `index` leaves out are in one piece."""
    return "/".join([name, "c", *map(str, index), *"0" * (dimensions - len(index))])


def chunks_in(folder: Path) -> list[Path]:
    """The chunks that an array has, whatever its shape."""
    return [
        file
        for file in folder.rglob("*")
        if re.fullmatch(r"c(/\d+)*", file.relative_to(folder).as_posix()) and file.is_file()
    ]
