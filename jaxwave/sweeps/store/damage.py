"""Finding what a store has lost. Zarr itself reads a missing chunk as blanks, without a word."""

import contextlib
import hashlib
from collections.abc import Iterator
from pathlib import Path

from jaxwave.errors import InputError
from jaxwave.sweeps.store import documents
from jaxwave.sweeps.store.documents import DOCUMENT, Document, chunk_indices, chunk_name


def require_whole(path: Path) -> Document:
    """A store's attributes, if it has every file that it should. Other files do not count."""
    if not path.exists():
        raise InputError(f"There is no store {path}.")
    if (root := documents.root_of(path)) is None:
        raise _damaged(path, DOCUMENT) if documents.was_a_store(path) else documents.foreign(path)
    attrs = root["attributes"]
    outputs = {name: _described(path, name) for name in attrs["outputs"].split()}
    for name in sorted({name for output in outputs.values() for name in _coordinates(output)}):
        if not _has_no_chunk(_described(path, name), name, attrs):
            _require_chunk(path, chunk_name(name, 1))
    for index in chunk_indices(outputs["status"]):
        # `status` is written last, so its chunk vouches for the others.
        if attrs["complete"] or (path / chunk_name("status", len(index), index)).exists():
            for name, output in outputs.items():
                _require_chunk(path, chunk_name(name, len(output["shape"]), index))
    return attrs


@contextlib.contextmanager
def damage_reported(path: object) -> Iterator[None]:
    """A chunk that was cut shows only when it is read, by its checksum."""
    try:
        yield
    except (ValueError, RuntimeError) as error:
        if "checksum" not in str(error).lower() and "zstd" not in str(error).lower():
            raise
        raise _damaged(path, "A chunk") from error


def _described(path: Path, name: str) -> Document:
    if (array := documents.array_of(path, name)) is None:
        raise _damaged(path, f"{name}/{DOCUMENT}")
    return array


def _require_chunk(path: Path, file: str) -> None:
    if not (path / file).is_file() or not (path / file).stat().st_size:
        raise _damaged(path, f"The chunk {file}")


def _coordinates(output: Document) -> list[str]:
    beside = output["attributes"].get("coordinates", "").split()
    return [*(output.get("dimension_names") or ()), *beside]


def _has_no_chunk(axis: Document, name: str, attrs: Document) -> bool:
    """An axis of zeros has none if 0 is its fill value. The identity has its values' digest."""
    (length,) = axis["shape"]
    if axis.get("fill_value") != 0:
        return False
    if "description" not in axis["attributes"]:
        # It counts from 0.
        return length == 1
    zeros = hashlib.sha256(bytes(8 * length)).hexdigest()[:16]
    return f'"the axis {name}": "{length} values from 0 to 0 ({zeros})"' in attrs["identity"]


def _damaged(path: object, file: str) -> InputError:
    return InputError(f"{file} of {path} is damaged or missing. Run its sweep again to mend it.")
