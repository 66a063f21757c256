"""A user's model class, from `path/to/file.py:Name`."""

import importlib.util
import inspect
import sys
import traceback
import zlib
from pathlib import Path
from types import ModuleType

from jaxwave.errors import InputError, unknown
from jaxwave.media.model import Model

_loaded: dict[tuple[Path, bytes], ModuleType] = {}


def names_a_file(name: str) -> bool:
    return name.endswith(".py") or name.rpartition(":")[0].endswith(".py")


def load_model_class(reference: str) -> type[Model]:
    """The name may be left out if the file defines one model. The file is run, as by `import`."""
    file, _, name = (reference, "", "") if reference.endswith(".py") else reference.rpartition(":")
    module = _load(Path(file).expanduser())
    models = {
        key: value
        for key, value in vars(module).items()
        if inspect.isclass(value) and issubclass(value, Model)
    }
    own = [key for key, value in models.items() if value.__module__ == module.__name__]
    if not name and len(own) == 1:
        return models[own[0]]
    if name in models:
        return models[name]
    if not own or hasattr(module, name):
        raise InputError(
            f"{f'{name} in {file} is not' if name else f'{file} does not define'} a subclass of "
            "jw.Lattice, jw.Cable, jw.Delay or jw.EventLine."
        )
    if not name:
        raise InputError(f"Name one of the models in {file}, as in {file}:{own[0]}.")
    raise unknown("model", name, own, file)


def _load(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    path, text = path.resolve(), path.read_bytes()
    # The same class each time, so that what was compiled for it is used again.
    if (path, text) in _loaded:
        return _loaded[path, text]
    name = f"jaxwave_user_{zlib.crc32(bytes(path) + text):08x}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # As for a script, the files beside it can be imported.
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(text, str(path), "exec", dont_inherit=True), vars(module))
    except Exception as error:
        del sys.modules[name]
        raise InputError(f"Cannot load {where_it_failed(error, path)}") from error
    finally:
        sys.path.remove(str(path.parent))
    return _loaded.setdefault((path, text), module)


def where_it_failed(error: Exception, path: Path) -> str:
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
    place = f", line {lines[-1]}" if lines else ""
    summary = next(iter(str(error).splitlines()), "")
    return f"{path.name}{place}: {type(error).__name__}: {summary}"


def fault_in_a_loaded_file(error: Exception) -> str | None:
    """Where and how, if `error` came through the code of a user's model."""
    files = {frame.filename for frame in traceback.extract_tb(error.__traceback__)}
    return next((where_it_failed(error, path) for path, _ in _loaded if str(path) in files), None)
