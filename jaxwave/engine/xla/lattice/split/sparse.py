"""A small sparse linear system, written out entry by entry so that it can be printed as C."""

from collections.abc import Mapping

from jax import Array


class Factors:
    """Gaussian elimination in the order that fills in least. The diagonal must be heavy."""

    def __init__(self, entries: Mapping[tuple[int, int], Array]) -> None:
        rows: dict[int, dict[int, Array]] = {}
        for (k, column), entry in entries.items():
            rows.setdefault(k, {})[column] = entry
        # For each pivot: its inverse, the multiples of its row that other rows lose, and that row.
        self._steps: list[tuple[int, Array, dict[int, Array], dict[int, Array]]] = []
        while rows:
            pivot = min(rows, key=lambda k: _fill(rows, k))
            row = rows.pop(pivot)
            inverse = 1 / row.pop(pivot)
            multiples = {k: rest.pop(pivot) * inverse for k, rest in rows.items() if pivot in rest}
            for k, multiple in multiples.items():
                for column, entry in row.items():
                    lost = multiple * entry
                    rows[k][column] = rows[k][column] - lost if column in rows[k] else -lost
            self._steps.append((pivot, inverse, multiples, row))

    def solve(self, vector: Mapping[int, Array]) -> dict[int, Array]:
        x = dict(vector)
        for pivot, _, multiples, _ in self._steps:
            for k, multiple in multiples.items():
                x[k] = x[k] - multiple * x[pivot]
        for pivot, inverse, _, row in reversed(self._steps):
            for column, entry in row.items():
                x[pivot] = x[pivot] - entry * x[column]
            x[pivot] = x[pivot] * inverse
        return x


def _fill(rows: dict[int, dict[int, Array]], pivot: int) -> int:
    """Markowitz's bound on the entries that this pivot would make."""
    return (len(rows[pivot]) - 1) * (sum(pivot in row for row in rows.values()) - 1)
