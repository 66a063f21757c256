"""A user's model class, from `path/to/file.py:Name`."""

import copyreg
import functools
import importlib.util
import inspect
import re
import sys
import traceback
import zlib
from pathlib import Path
from types import ModuleType

from jaxwave.errors import InputError, unknown
from jaxwave.media.model import Model
from jaxwave.media.parameters import Parameters

_loaded: dict[tuple[Path, bytes], ModuleType] = {}


def names_a_file(name: str) -> bool:
    return name.endswith(".py") or name.rpartition(":")[0].endswith(".py")


def cell_file_in(name: str) -> tuple[str, str] | None:
    """The file and the shape in `file.cellml:cable`. CellML is often saved as .xml."""
    found = re.fullmatch(r"(?is)(.*\.(?:cellml|mmt|xml))(?::([^:/\\]*))?", name)
    return found and (found[1], found[2] or "")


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
            "jw.Lattice, jw.Cable, jw.Sheet, jw.Delay or jw.EventLine."
        )
    if not name:
        raise InputError(f"Name one of the models in {file}, as in {file}:{own[0]}.")
    raise unknown("model", name, own, file)


def _load(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    return _run(path.resolve(), path.read_bytes())


def _run(path: Path, text: bytes) -> ModuleType:
    # The same class each time, so that what was compiled for it is used again.
    if (path, text) in _loaded:
        return _loaded[path, text]
    name = f"jaxwave_user_{zlib.crc32(bytes(path) + text):08x}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # As for a script, the files beside it can be imported.
    _forget_namesakes(path.parent)
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(text, str(path), "exec", dont_inherit=True), vars(module))
    except Exception as error:
        del sys.modules[name]
        raise InputError(f"Cannot load {where_it_failed(error, path)}") from error
    finally:
        sys.path.remove(str(path.parent))
    for key, value in vars(module).items():
        if inspect.isclass(value) and issubclass(value, Parameters) and value.__module__ == name:
            copyreg.pickle(value, functools.partial(_with_its_file, str(path), text, key))
    return _loaded.setdefault((path, text), module)


def _forget_namesakes(folder: Path) -> None:
    """Another model's `helpers.py` must not stand in for the one in `folder`."""
    others = {path.parent for path, _ in _loaded} - {folder}
    beside = {entry.stem for entry in folder.glob("*")} - {"jaxwave"}
    for name, module in list(sys.modules.items()):
        if (top := name.partition(".")[0]) in beside:
            file = Path(getattr(module, "__file__", None) or "")
            if any(file == at / f"{top}.py" or file.is_relative_to(at / top) for at in others):
                del sys.modules[name]


def _with_its_file(path: str, text: bytes, name: str, instance: Parameters) -> tuple:
    """Another process cannot import the class, and by then the file may have changed."""
    return _blank, (path, text, name), vars(instance)


def _blank(path: str, text: bytes, name: str) -> Parameters:
    return object.__new__(getattr(_run(Path(path), text), name))


def where_it_failed(error: Exception, path: Path) -> str:
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
    place = f", line {lines[-1]}" if lines else ""
    summary = next(iter(str(error).splitlines()), "")
    return f"{path.name}{place}: {type(error).__name__}: {summary}"


def fault_in_a_loaded_file(error: Exception) -> str | None:
    """Where and how, if `error` came through the code of a user's model."""
    files = {frame.filename for frame in traceback.extract_tb(error.__traceback__)}
    return next((where_it_failed(error, path) for path, _ in _loaded if str(path) in files), None)
