"""JAX's persistent compilation cache, so that a command that is repeated does not compile again."""

import hashlib
import os
import sys
import warnings

from jaxwave.limits import cache_folder, processor

_SETTINGS = {
    # JAX keeps only what took a second to compile, and a command has many smaller programs.
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.05",
    # With a limit, JAX also locks the folder against other processes.
    "JAX_COMPILATION_CACHE_MAX_SIZE": str(2**30),
}


def keep_compiled_programs() -> None:
    """Set the variables that JAX reads when it is imported. The user's own come first."""
    if "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    wanted = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "true")
    if wanted.lower() in ("0", "false", "f", "no", "n", "off"):
        return
    # Machines may share a home folder, and a program is built for one processor.
    folder = cache_folder() / f"xla-{hashlib.sha256(processor().encode()).hexdigest()[:16]}"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    if not os.access(folder, os.W_OK):
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    for name, value in _SETTINGS.items():
        os.environ.setdefault(name, value)
    # A full disk or a damaged entry costs only the time to compile.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
