"""A sweep's results in a Zarr store, written as they come. See `docs/store-format.md`."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import filelock
import numpy as np
import xarray as xr
import zarr

from jaxwave.errors import InputError
from jaxwave.media.status import Status
from jaxwave.sweeps.store import documents
from jaxwave.sweeps.store.documents import DOCUMENT, FORMAT, FORMAT_KEY, LOCK, SPARE, Document
from jaxwave.sweeps.store.identity import differences
from jaxwave.sweeps.store.reading import open_store
from jaxwave.sweeps.store.results import Layout, Slab
from jaxwave.sweeps.store.skeleton import UNKNOWN_FLAG, Skeleton

# After writing an unfinished slab, this many times as long passes before the next such write.
_RESTS = 25


class Store:
    """Use it as a context, which holds the lock."""

    def __init__(
        self, path: Path, layout: Layout, slab_shape: tuple[int, ...], identity: dict[str, str]
    ) -> None:
        self.path, self.layout, self.slab_shape, self.identity = path, layout, slab_shape, identity
        self.lock = filelock.FileLock(path / LOCK, timeout=0)
        self.unsaved: dict[Slab, None] = {}
        self.rested = 0.0

    def __enter__(self) -> "Store":
        if not self.path.exists():
            self._create()
        # The lock is a file, which a folder that is refused should not gain.
        self._own_root()
        (self.path / LOCK).parent.mkdir(exist_ok=True)
        try:
            self.lock.acquire()
        except filelock.Timeout:
            raise InputError(f"Another sweep is writing to {self.path}.") from None
        try:
            self._mend()
            self.arrays = {
                name: zarr.open_array(self.path, path=name, mode="r+", zarr_format=3)
                for name in self.layout.variables
            }
        except BaseException:
            self.lock.release()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.lock.release()

    def _require_same(self, attrs: Document) -> None:
        found = differences(json.loads(attrs["identity"]), self.identity)
        pythons = [each["python_version"].rpartition(".")[0] for each in (attrs, self.layout.attrs)]
        if any("the code" in text for text in found) and pythons[0] != pythons[1]:
            found.insert(0, f"Python is {pythons[1]}, not {pythons[0]}")
        if found:
            raise InputError(
                f"{self.path} holds another sweep: {'; '.join(found[:6])}. "
                "Resume it as it was started, or choose another name."
            )

    def _own_root(self) -> Document | None:
        """The root of this sweep's store, or None if it has none. Any other folder is refused."""
        root = documents.root_of(self.path) or documents.root_of(self.path, SPARE)
        if root is not None:
            self._require_same(root["attributes"])
        elif not (documents.was_a_store(self.path) or documents.is_vacant(self.path)):
            raise documents.foreign(self.path)
        return root

    def _first_attributes(self) -> Document:
        attrs = self.layout.attrs | {FORMAT_KEY: FORMAT, "identity": json.dumps(self.identity)}
        return attrs | {"outputs": " ".join(self.layout.variables), "complete": 0}

    def _create(self) -> None:
        """Built aside and moved into place, so that it is there whole or not at all."""
        if not self.path.parent.is_dir():
            raise InputError(f"Cannot write {self.path}: there is no folder {self.path.parent}.")
        with tempfile.TemporaryDirectory(dir=self.path.parent, prefix=".jaxwave-") as folder:
            scratch = Path(folder, "new")
            Skeleton(self.layout, self.slab_shape).write(scratch, self._first_attributes())
            try:
                scratch.replace(self.path.resolve())
            except OSError:
                # Another sweep may have made it just now, which the lock then settles.
                if not (self.path / DOCUMENT).exists():
                    raise

    def _mend(self) -> None:
        """Write anew whatever is lost but results, which `slabs` finds missing as it goes."""
        root = self._own_root()
        if root is not None:
            # Outputs that a later release has added would need the finished points again.
            had = root["attributes"]["outputs"].split()
            variables = {k: v for k, v in self.layout.variables.items() if k in had}
            self.layout = Layout(self.layout.grid, variables, self.layout.attrs)
        described = [documents.array_of(self.path, name) for name in self.layout.variables]
        known = next(filter(None, [*described, documents.listed(root).get("status")]), None)
        if root is None or known is None:
            self._set_aside()
            self.attrs = self._first_attributes()
        else:
            self.attrs = root["attributes"] | {"outputs": " ".join(self.layout.variables)}
            self.slab_shape = documents.chunk_shape(known)[: len(self.layout.names)]
        for leftover in documents.leftovers(self.path):
            leftover.unlink()
        self.skeleton = Skeleton(self.layout, self.slab_shape)
        self.skeleton.write(self.path, self.attrs)

    def _set_aside(self) -> None:
        """Results of unknown origin may be another sweep's: they are neither used nor deleted."""
        if not any(documents.chunks_in(self.path / name) for name in self.layout.variables):
            return
        home = self.path.resolve()
        aside = Path(tempfile.mkdtemp(prefix=f"{home.name}.unidentified-", dir=home.parent))
        for name in [*self.layout.variables, *self.layout.coordinates()]:
            for file in [*documents.chunks_in(home / name), *(home / name).glob(DOCUMENT)]:
                target = aside / file.relative_to(home)
                target.parent.mkdir(parents=True, exist_ok=True)
                file.rename(target)
        print(
            f"{self.path} has lost the record of its sweep, so all is computed anew. "
            f"The results that it held are now in {aside}.",
            file=sys.stderr,
        )

    def _declare(self, complete: bool) -> None:
        self.attrs["complete"] = int(complete)
        self.skeleton.write(self.path, self.attrs)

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
        attrs, now = self.attrs, self.layout.attrs
        used = {
            name: str(attrs[name]).split(", ") for name in ("backend", "device", "jaxwave_version")
        }
        news = {k: ", ".join([*used[k], now[k]]) for k in used if now[k] not in used[k]}
        if news or attrs["complete"]:
            attrs.update(news)
            self._declare(complete=False)

    def _chunk(self, name: str, slab: Slab) -> Path:
        index = (edge.start // step for edge, step in zip(slab.box, self.slab_shape, strict=True))
        return self.path / documents.chunk_name(name, self.arrays[name].ndim, tuple(index))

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
                    values = np.where(waiting, np.int8(UNKNOWN_FLAG), values)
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
        self._declare(complete=True)
        return open_store(self.path)
