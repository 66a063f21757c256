"""JAX's operations on whole arrays, on NumPy arrays that hold an expression for each entry."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from jax import lax

from jaxwave.engine.program.expressions import Expression, Table
from jaxwave.engine.program.scalars import Params, Scalars
from jaxwave.errors import NativeUnavailableError

# A table stays whole until its entries are needed, so that a large one can be indexed.
Value = np.ndarray | Table

_LARGEST_ARRAY = 512
_INDEX, _TRUTH = np.dtype(np.int64), np.dtype(bool)
_FOLDS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_UPDATES = {"scatter": None, "scatter-add": "add", "scatter-sub": "sub", "scatter-mul": "mul"}


def each(function: Callable[..., Expression], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def require_small(shape: Sequence[int]) -> None:
    if (size := math.prod(shape)) > _LARGEST_ARRAY:
        raise NativeUnavailableError(f"the model computes with an array of {size} values")


def rearranged(
    name: str, params: Params, arrays: list[np.ndarray]
) -> np.ndarray | list[np.ndarray] | None:
    """The result of an operation that only moves entries, or None for any other."""
    match name, arrays:
        case "squeeze", [x]:
            return x.squeeze(params["dimensions"])
        case "reshape", [x]:
            return x.transpose(params["dimensions"] or range(x.ndim)).reshape(params["new_sizes"])
        case "transpose", [x]:
            return x.transpose(params["permutation"])
        case "rev", [x]:
            return np.flip(x, params["dimensions"])
        case "concatenate", _:
            return np.concatenate(arrays, params["dimension"])
        case "stack", _:
            return np.stack(arrays, params["axis"])
        case "unstack", [x]:
            return list(np.moveaxis(x, params["axis"], 0))
        case "split", [x]:
            return np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "slice", [x]:
            strides = params["strides"] or [1] * x.ndim
            cuts = map(slice, params["start_indices"], params["limit_indices"], strides)
            return np.asarray(x[tuple(cuts)], object)
        case "broadcast_in_dim", [x]:
            kept, shape = params["broadcast_dimensions"], params["shape"]
            added = [axis for axis in range(len(shape)) if axis not in kept]
            return np.broadcast_to(np.expand_dims(x, added), shape)
        case "pad", [x, filler] if np.min(params["padding_config"], initial=0) >= 0:
            sides = list(zip(x.shape, params["padding_config"], strict=True))
            shape = [low + n + max(n - 1, 0) * gap + high for n, (low, high, gap) in sides]
            padded = np.full(shape, filler.item(), dtype=object)
            padded[*(slice(low, low + n * (gap + 1), gap + 1) for n, (low, _, gap) in sides)] = x
            return padded
    return None


class Arrays(Scalars):
    def constant(self, values: np.ndarray) -> np.ndarray:
        require_small(values.shape)
        return each(self.literal, values)

    def entries(self, value: Value) -> np.ndarray:
        if not isinstance(value, Table):
            return value
        require_small(value.shape)
        places = self.constant(np.arange(math.prod(value.shape)).reshape(value.shape))
        return each(functools.partial(self.looked_up, value), places)

    def across(
        self, name: str, params: Params, arrays: list[np.ndarray], dtype: np.dtype
    ) -> np.ndarray | None:
        """The result of an operation that combines entries, or None for any other."""

        def combining(operation: str) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
            return functools.partial(each, functools.partial(self.apply, operation, dtype))

        if name == "iota":
            return self.constant(np.indices(params["shape"], dtype)[params["dimension"]])
        if not arrays or not arrays[0].size:
            return None
        x = arrays[0]
        if fold := _FOLDS.get(name.removeprefix("reduce_")) if name.startswith("reduce_") else None:
            rows = np.moveaxis(x, params["axes"], range(len(params["axes"])))
            rows = rows.reshape(-1, *rows.shape[len(params["axes"]) :])
            return functools.reduce(combining(fold), rows)
        if name in ("cumsum", "cumprod"):
            order = slice(None, None, -1 if params["reverse"] else 1)
            rows = np.moveaxis(x, params["axis"], 0)[order]
            totals = list(itertools.accumulate(rows, combining(_FOLDS[name[3:]])))
            return np.stack([np.asarray(total, object) for total in totals[order]], params["axis"])
        if name == "dot_general" and dtype.kind == "f" and x.flat[0].kind == "float":
            terms = combining("mul")(*_aligned(x, arrays[1], params["dimension_numbers"]))
            return functools.reduce(combining("add"), np.moveaxis(terms, -1, 0))
        if name in ("argmax", "argmin"):
            return np.apply_along_axis(self._extreme, params["axes"][0], x, name == "argmax")
        return None

    def _extreme(self, row: np.ndarray, largest: bool) -> np.ndarray:
        """Where the first largest or least entry is, or the first NaN."""
        if row[0].kind == "truth":
            row = each(lambda x: self.converted(x, _TRUTH, _INDEX), row)
        best, place = row[0], self.literal(0)
        for k, x in enumerate(row[1:], start=1):
            behind = self.apply("le" if largest else "ge", _TRUTH, x, best)
            stays = self.apply("or", _TRUTH, behind, self.apply("ne", _TRUTH, best, best))
            best, place = self.choose(stays, best, x), self.choose(stays, place, self.literal(k))
        return np.array(place, object)

    def indexed(
        self,
        name: str,
        params: Params,
        values: list[Value],
        shape: tuple[int, ...],
        dtype: np.dtype,
    ) -> np.ndarray | None:
        """The result of an operation with indices that are computed, or None for any other."""
        if name not in ("dynamic_slice", "dynamic_update_slice", "gather", *_UPDATES):
            return None
        whole, rest = values[0], [self.entries(value) for value in values[1:]]
        if name == "dynamic_slice":
            return self._picked(whole, self._window(whole.shape, rest, shape))
        if name == "dynamic_update_slice":
            places = self._window(whole.shape, rest[1:], rest[0].shape)
            return self._updated(self.entries(whole), places, rest[0], None, dtype)
        numbers, drops = params["dimension_numbers"], params["mode"] == _DROP
        if numbers.operand_batching_dims:
            return None
        if name == "gather":
            axes = (numbers.offset_dims, numbers.collapsed_slice_dims, numbers.start_index_map)
            places = self._windows(whole.shape, rest[0], shape, *axes, drops=drops)
            filler = self.literal(dtype.type(params["fill_value"])) if drops else None
            return self._picked(whole, places, filler)
        axes = (
            numbers.update_window_dims,
            numbers.inserted_window_dims,
            numbers.scatter_dims_to_operand_dims,
        )
        drops = params["mode"] != lax.GatherScatterMode.CLIP
        places = self._windows(whole.shape, rest[0], rest[1].shape, *axes, drops=drops)
        return self._updated(self.entries(whole), places, rest[1], _UPDATES[name], dtype)

    def _window(
        self, whole: Sequence[int], starts: list[np.ndarray], shape: tuple[int, ...]
    ) -> np.ndarray:
        axes = range(len(shape))
        return self._windows(whole, np.stack(starts), shape, axes, (), axes, drops=False)

    def _windows(
        self,
        whole: Sequence[int],
        starts: np.ndarray,
        shape: tuple[int, ...],
        window_axes: Sequence[int],
        collapsed: Sequence[int],
        started: Sequence[int],
        drops: bool,
    ) -> np.ndarray:
        """For each entry of a gather's result, its flat place in the whole.

        A window that is out of range is moved into it, or with `drops` has the places -1.
        """
        kept = [axis for axis in range(len(whole)) if axis not in collapsed]
        sizes = dict(zip(kept, (shape[axis] for axis in window_axes), strict=True))
        strides = [math.prod(whole[axis + 1 :]) for axis in range(len(whole))]
        places = np.empty(shape, object)
        for at in np.ndindex(shape):
            offset = sum(at[k] * strides[axis] for k, axis in zip(window_axes, kept, strict=True))
            place, outside = self.literal(offset), self.literal(False)
            row = starts[tuple(at[k] for k in range(len(shape)) if k not in window_axes)]
            for axis, start in zip(started, row, strict=True):
                last = self.literal(whole[axis] - sizes.get(axis, 1))
                moved = self.primitive("clamp", {}, (), _INDEX, self.literal(0), start, last)
                outside = self.apply("or", _TRUTH, outside, self.apply("ne", _TRUTH, moved, start))
                step = self.apply("mul", _INDEX, moved, self.literal(strides[axis]))
                place = self.apply("add", _INDEX, place, step)
            places[at] = self.choose(outside, self.literal(-1), place) if drops else place
        return places

    def _picked(
        self, whole: Value, places: np.ndarray, filler: Expression | None = None
    ) -> np.ndarray:
        def pick(place: Expression) -> Expression:
            zero = self.literal(0)
            if isinstance(whole, Table):
                safe = place if filler is None else self.apply("max", _INDEX, place, zero)
                found = self.looked_up(whole, safe)
            else:
                found = whole.flat[0]
                for k, entry in enumerate(whole.flat):
                    found = self.choose(self._is(place, k), entry, found)
            return found if filler is None else self.choose(self._is(place, -1), filler, found)

        return each(pick, places)

    def _updated(
        self,
        whole: np.ndarray,
        places: np.ndarray,
        updates: np.ndarray,
        operation: str | None,
        dtype: np.dtype,
    ) -> np.ndarray:
        result = whole.flatten()
        for place, update in zip(places.flat, updates.flat, strict=True):
            for k, old in enumerate(result):
                new = update if operation is None else self.apply(operation, dtype, old, update)
                result[k] = self.choose(self._is(place, k), new, old)
        return result.reshape(whole.shape)

    def _is(self, index: Expression, value: int) -> Expression:
        return self.apply("eq", _TRUTH, index, self.literal(value))


_DROP = lax.GatherScatterMode.FILL_OR_DROP


def _aligned(
    left: np.ndarray, right: np.ndarray, numbers: lax.DotDimensionNumbers
) -> tuple[np.ndarray, np.ndarray]:
    """The factors of a product, as [batch..., left's own..., right's own..., summed]."""
    sides = []
    for x, summed, batch in zip((left, right), *numbers, strict=True):
        own = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        x = x.transpose([*batch, *own, *summed])
        sides.append(x.reshape(*x.shape[: x.ndim - len(summed)], -1))
    shared, (left, right) = len(numbers[1][0]), sides
    for_right = tuple(range(left.ndim - 1, left.ndim + right.ndim - shared - 2))
    for_left = tuple(range(shared, left.ndim - 1))
    return np.expand_dims(left, for_right), np.expand_dims(right, for_left)
