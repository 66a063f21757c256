"""What all pictures share."""

from collections.abc import Callable
from functools import partial

from matplotlib.axes import Axes

Panel = Callable[[Axes], None]


class Tall(partial[None]):
    """A panel that needs about as much height as width."""


DPI = 150
# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#000000")
FAILED = "#D55E00"
DEAD = "#DDDDDD"
