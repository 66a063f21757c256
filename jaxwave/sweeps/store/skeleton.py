"""All of a store but its results. It follows from the sweep, so it can be written anew."""

import json
from pathlib import Path

import numpy as np
import numpy.typing as npt
import zarr
from zarr.abc.buffer import Buffer
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from jaxwave.sweeps.store import documents
from jaxwave.sweeps.store.documents import DOCUMENT, SPARE, Document, chunk_name
from jaxwave.sweeps.store.results import Layout

UNKNOWN_FLAG = -1


class Skeleton:
    def __init__(self, layout: Layout, slab_shape: tuple[int, ...]) -> None:
        self.layout, self._files = layout, dict[str, Buffer]()
        self._group = zarr.create_group(MemoryStore(self._files), zarr_format=3)
        self.coordinates = layout.coordinates()
        for name, (dimension, values, about) in self.coordinates.items():
            # Should its chunk be lost, another reader must not find plausible zeros.
            blank = np.nan if values.dtype.kind == "f" else -1
            shape = values.shape
            array = self._add(name, [dimension], shape, shape, values.dtype, about, blank)
            array.with_config({"write_empty_chunks": True})[:] = values
        beside = " ".join(name for name, (along, *_) in self.coordinates.items() if name != along)
        for name, variable in layout.variables.items():
            extent, is_flag = tuple(variable.extent.values()), variable.dtype is bool
            self._add(
                name,
                [*layout.names, *variable.extent],
                layout.grid.shape + extent,
                slab_shape + extent,
                np.int8 if is_flag else variable.dtype,
                layout.attributes(name) | ({"coordinates": beside} if beside else {}),
                UNKNOWN_FLAG if is_flag else variable.blank,
            )

    def _add(
        self, name: str, dimensions: list[str], shape: tuple[int, ...], chunks: tuple[int, ...],
        dtype: npt.DTypeLike, attrs: Document, blank: float,
    ) -> zarr.Array:  # fmt: skip
        return self._group.create_array(
            name,
            shape=shape,
            chunks=chunks,
            dtype=np.dtype(dtype),
            fill_value=blank,
            # The checksum tells a chunk that was cut short or damaged.
            compressors=[ZstdCodec(level=1), Crc32cCodec()],
            dimension_names=dimensions,
            attributes=attrs,
        )

    def write(self, path: Path, attrs: Document) -> None:
        """Whichever files differ from what they should be. The root, which readers trust, is last.

        Zarr's own consolidation would take in whatever else lies in the folder.
        """
        for name in self.coordinates:
            file = chunk_name(name, 1)
            documents.write(path / file, self._files[file].to_bytes())
        names = sorted([*self.coordinates, *self.layout.variables])
        own = {name: self._document(path, name, attrs["complete"]) for name in names}
        # The user may have added arrays.
        arrays = documents.listed(documents.root_of(path)) | own
        root = {
            "attributes": attrs,
            "zarr_format": 3,
            "consolidated_metadata": {
                "kind": "inline",
                "must_understand": False,
                "metadata": arrays,
            },
            "node_type": "group",
        }
        files = {f"{name}/{DOCUMENT}": array for name, array in own.items()}
        for file, document in (files | {SPARE: root, DOCUMENT: root}).items():
            documents.write(path / file, json.dumps(document, indent=2).encode())

    def _document(self, path: Path, name: str, complete: bool) -> Document:
        """With any attributes that the user has added."""
        array = json.loads(self._files[f"{name}/{DOCUMENT}"].to_bytes())
        attrs = (documents.array_of(path, name) or array)["attributes"] | array["attributes"]
        if name in self.layout.variables and self.layout.variables[name].dtype is bool:
            # A flag opens as NaN, 0 or 1 while any point is missing, and afterwards as a boolean.
            attrs = {k: v for k, v in attrs.items() if k not in ("dtype", "_FillValue")}
            attrs |= {"dtype": "bool"} if complete else {"_FillValue": UNKNOWN_FLAG}
        return array | {"attributes": attrs}
