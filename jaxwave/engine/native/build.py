"""Compiling C with the system's compiler, through a cache in the user's cache folder."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax

from jaxwave.errors import NativeUnavailableError
from jaxwave.limits import cache_folder, processor

# Not -ffast-math: it would let the compiler remove the checks for NaN.
FLAGS = ("-O3", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast", "-fwrapv", "-w")
_SECONDS_TO_COMPILE = 300


def load(source: str) -> ctypes.CDLL:
    """The library built from `source`."""
    return _load(source, compiler(), cache_folder() / "native")


def compiler() -> str:
    chosen = os.environ.get("CC")
    names = [chosen] if chosen else ["cc", "gcc", "clang"]
    for name in names:
        if found := shutil.which(name):
            return os.path.abspath(found)
    raise NativeUnavailableError(f"no C compiler was found (looked for {', '.join(names)})")


def lanes() -> int:
    """How many doubles the processor's widest vector holds."""
    features = processor().split()
    return 8 if "avx512f" in features else 4 if "avx2" in features else 2


def _arguments() -> list[str]:
    x86 = platform.machine() == "x86_64"
    tuning = ["-march=native", "-mprefer-vector-width=512"] if x86 else []
    # The source arrives on standard input, so the command line holds nothing but these words.
    arguments = [*FLAGS, *tuning, "-shared", "-fPIC", "-pthread", "-I", jax.ffi.include_dir()]
    arguments += ["-x", "c", "-", "-o", "kernel.so", "-lm"]
    if x86 and platform.libc_ver()[0] == "glibc":
        arguments += ["-DLIBMVEC", "-Wl,--no-as-needed", "-lmvec"]
    return arguments


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


@functools.cache
def _load(source: str, command: str, folder: Path) -> ctypes.CDLL:
    arguments = _arguments()
    version = os.stat(command)
    identity = (source, arguments, processor(), command, version.st_size, version.st_mtime_ns)
    key = digest(repr(identity).encode())
    with contextlib.suppress(OSError):
        for path in folder.glob(f"{key}-*.so"):
            # Loading a damaged library can crash the process, so its name holds its checksum.
            if path.stem == f"{key}-{digest(path.read_bytes())}":
                return ctypes.CDLL(str(path))
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return _build(source, [command, *arguments], folder, key)
    try:
        # The cache cannot be written, or programs may not be loaded from it.
        with tempfile.TemporaryDirectory() as scratch:
            return _build(source, [command, *arguments], Path(scratch), key)
    except OSError as error:
        raise NativeUnavailableError(f"the C code could not be built or loaded: {error}") from error


def _build(source: str, command: list[str], folder: Path, key: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(dir=folder, prefix="building-") as scratch:
        try:
            done = subprocess.run(
                command,
                input=source,
                cwd=scratch,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_SECONDS_TO_COMPILE,
            )
        except subprocess.TimeoutExpired as error:
            raise NativeUnavailableError("the C compiler did not finish") from error
        if done.returncode:
            errors = [line for line in done.stderr.splitlines() if "error" in line]
            reason = errors[0] if errors else f"exit code {done.returncode}"
            raise NativeUnavailableError(f"the C compiler failed: {reason}")
        built = Path(scratch, "kernel.so")
        # A rename is atomic, so another process sees the whole library or none.
        path = built.replace(folder / f"{key}-{digest(built.read_bytes())}.so")
    return ctypes.CDLL(str(path.absolute()))
