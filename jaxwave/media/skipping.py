"""Work within a step that a CPU skips, but for which an accelerator must not wait on its host."""

from jax import Array, lax


def always_on_accelerators(needed: Array) -> Array:
    """The condition for a `lax.cond` around work that does no harm when it is not `needed`.

    On an accelerator it is a constant, so the compiler removes the branch.
    """
    return needed | lax.platform_dependent(cpu=lambda: False, default=lambda: True)
