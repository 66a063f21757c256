"""A sweep's results in a Zarr store, written as they come. `docs/stores.md` gives the format."""

import json
import os
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from jaxwave.errors import InputError
from jaxwave.media.status import Status
from jaxwave.sweeps.store.identity import differences
from jaxwave.sweeps.store.reading import FORMAT, FORMAT_KEY, attributes_of, open_store
from jaxwave.sweeps.store.results import Layout, Slab

# After writing an unfinished slab, this many times as long passes before the next such write.
_RESTS = 25
_UNKNOWN_FLAG = -1


class Store:
    """Use it as a context, which holds the lock."""

    def __init__(
        self, path: Path, layout: Layout, slab_shape: tuple[int, ...], identity: dict[str, str]
    ) -> None:
        self.path, self.layout, self.slab_shape, self.identity = path, layout, slab_shape, identity
        # Beside the arrays, Zarr would warn of a file that it does not know.
        self.lock = filelock.FileLock(path / "status" / "writer.lock", timeout=0)
        self.unsaved: dict[Slab, None] = {}
        self.rested = 0.0

    def __enter__(self) -> "Store":
        if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
            self._create()
        self._require_same(attributes_of(self.path))
        try:
            self.lock.acquire()
        except filelock.Timeout:
            raise InputError(f"Another sweep is writing to {self.path}.") from None
        try:
            self.group = zarr.open_group(self.path, mode="r+", use_consolidated=False)
            self.arrays: dict[str, Any] = {name: self.group[name] for name in self.layout.variables}
            self.slab_shape = self.arrays["status"].chunks
            for leftover in self.path.rglob("*.partial"):
                leftover.unlink()
        except BaseException:
            self.lock.release()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.lock.release()

    def _require_same(self, attrs: dict[str, Any]) -> None:
        found = differences(json.loads(attrs["identity"]), self.identity)
        pythons = [each["python_version"].rpartition(".")[0] for each in (attrs, self.layout.attrs)]
        if any("the code" in text for text in found) and pythons[0] != pythons[1]:
            found.insert(0, f"Python is {pythons[1]}, not {pythons[0]}")
        if found:
            raise InputError(
                f"{self.path} holds another sweep: {'; '.join(found[:6])}. "
                "Resume it as it was started, or choose another name."
            )

    def _create(self) -> None:
        """Built aside and moved into place, so that it is there whole or not at all."""
        layout = self.layout
        if not self.path.parent.is_dir():
            raise InputError(f"Cannot write {self.path}: there is no folder {self.path.parent}.")
        with tempfile.TemporaryDirectory(dir=self.path.parent, prefix=".jaxwave-") as folder:
            scratch = Path(folder, "new")
            attrs = layout.attrs | {FORMAT_KEY: FORMAT, "identity": json.dumps(self.identity)}
            attrs |= {"outputs": " ".join(layout.variables), "complete": 0}
            group = zarr.create_group(scratch, zarr_format=3, attributes=attrs)
            coordinates = layout.coordinates()
            for name, (dimension, values, about) in coordinates.items():
                array = _new_array(
                    group, name, [dimension], values.shape, values.shape, values.dtype, about
                )
                array[:] = values
            beside = " ".join(name for name, (along, *_) in coordinates.items() if name != along)
            for name, variable in layout.variables.items():
                extent, is_flag = tuple(variable.extent.values()), variable.dtype is bool
                _new_array(
                    group,
                    name,
                    [*layout.names, *variable.extent],
                    layout.grid.shape + extent,
                    self.slab_shape + extent,
                    np.int8 if is_flag else variable.dtype,
                    layout.attributes(name) | ({"coordinates": beside} if beside else {}),
                    _UNKNOWN_FLAG if is_flag else variable.blank,
                )
            self._declare(group, complete=False)
            try:
                scratch.replace(self.path.resolve())
            except OSError:
                # Another sweep may have made it just now, which the lock then settles.
                if not (self.path / "zarr.json").exists():
                    raise

    def _declare(self, group: zarr.Group, complete: bool) -> None:
        """A flag opens as NaN, 0 or 1 while any point is missing, and afterwards as a boolean."""
        for name, variable in self.layout.variables.items():
            if variable.dtype is bool:
                array = group[name]
                kept = {k: v for k, v in array.attrs.items() if k not in ("dtype", "_FillValue")}
                array.attrs.put(
                    kept | ({"dtype": "bool"} if complete else {"_FillValue": _UNKNOWN_FLAG})
                )
        group.attrs["complete"] = int(complete)
        with warnings.catch_warnings():
            # Zarr warns that this is an extension, and xarray warns if it is missing.
            warnings.filterwarnings("ignore", message="Consolidated metadata")
            zarr.consolidate_metadata(group.store)

    def slabs(self) -> Iterator[Slab]:
        for box, start, count in self.layout.boxes(self.slab_shape):
            blank = {name: each.blanks(count) for name, each in self.layout.variables.items()}
            slab = Slab(box, start, blank)
            if self._chunk("status", slab).exists() and not self._read(slab):
                self._forget(slab)
            if slab.waiting().any():
                self._reopen()
            yield slab

    def _read(self, slab: Slab) -> bool:
        """Whether every chunk is there and sound; if so, its finished points are in `slab`."""
        if not all(self._chunk(name, slab).exists() for name in self.arrays):
            return False
        try:
            stored = {name: np.asarray(array[slab.box]) for name, array in self.arrays.items()}
        except (ValueError, RuntimeError):
            return False
        rows = np.flatnonzero(stored["status"] != Status.NOT_COMPUTED)
        slab.put(rows, {k: v.reshape(slab.arrays[k].shape)[rows] for k, v in stored.items()})
        return True

    def _forget(self, slab: Slab) -> None:
        self._reopen()
        for name in reversed(self.arrays):
            self._chunk(name, slab).unlink(missing_ok=True)

    def _reopen(self) -> None:
        """Note that points are being added, and by what."""
        attrs, now = self.group.attrs, self.layout.attrs
        used = {
            name: str(attrs[name]).split(", ") for name in ("backend", "device", "jaxwave_version")
        }
        news = {k: ", ".join([*used[k], now[k]]) for k in used if now[k] not in used[k]}
        if news or attrs["complete"]:
            attrs.update(news)
            self._declare(self.group, complete=False)

    def _chunk(self, name: str, slab: Slab) -> Path:
        array = self.arrays[name]
        index = [edge.start // step for edge, step in zip(slab.box, self.slab_shape, strict=True)]
        index += [0] * (array.ndim - len(index))
        return self.path / name / array.metadata.encode_chunk_key(tuple(index))

    def changed(self, slab: Slab) -> None:
        self.unsaved[slab] = None

    def save(self, at_once: bool = False) -> float | None:
        due, began = at_once or time.monotonic() >= self.rested, time.monotonic()
        for slab in [slab for slab in self.unsaved if due or not slab.waiting().any()]:
            self._write(slab)
            del self.unsaved[slab]
            self.rested = max(
                self.rested, time.monotonic() + due * _RESTS * (time.monotonic() - began)
            )
        return max(0.0, self.rested - time.monotonic()) if self.unsaved else None

    def _write(self, slab: Slab) -> None:
        """Zarr replaces a chunk in one step. `status` is last, so it is never ahead of a value."""
        waiting, shape = slab.waiting(), [edge.stop - edge.start for edge in slab.box]
        try:
            for name, values in slab.arrays.items():
                if values.dtype == bool:
                    values = np.where(waiting, np.int8(_UNKNOWN_FLAG), values)
                array = self.arrays[name].with_config({"write_empty_chunks": True})
                array[slab.box] = values.reshape((*shape, *values.shape[1:]))
                with self._chunk(name, slab).open("r+b") as chunk:
                    os.fsync(chunk.fileno())
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write to {self.path}: {error.strerror or error}. What it holds is safe, "
                "and the same sweep will resume it.",
            ) from error

    def dataset(self) -> xr.Dataset:
        # Also if it says so already, since a kill may have come between the steps of saying it.
        self._declare(self.group, complete=True)
        return open_store(self.path)


def _new_array(
    group: Any, name: str, dimensions: list[str], shape: Any, chunks: Any, dtype: Any,
    attrs: dict[str, Any], blank: Any = None,
) -> Any:  # fmt: skip
    return group.create_array(
        name,
        shape=shape,
        chunks=chunks,
        dtype=dtype,
        fill_value=blank,
        # The checksum tells a chunk that was cut short or damaged.
        compressors=[ZstdCodec(level=1), Crc32cCodec()],
        dimension_names=dimensions,
        attributes=attrs,
    )
