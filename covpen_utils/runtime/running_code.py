"""What a function depends on, as it is in memory. Its files may have been edited since.

`dependencies` follows the names that the code uses, through covpen and the user's own modules.
It stops at installed libraries. It cannot see a file that the code reads, a module that a
function imports as it runs, or a name that is put together from strings.
"""

import copyreg
import dis
import hashlib
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

_PACKAGE = "covpen_utils"
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_BUILT_IN = 1 << 8
"""The flag of a type that is written in C, and cannot be changed."""


def fingerprint(roots: Sequence[Any]) -> str:
    """Hash the code and the values that `roots` depend on, alike in every process."""
    digest = hashlib.sha256()
    for value in dependencies(roots, also=[_PACKAGE, *_packages_of(roots)]):
        if type(value) in _PLAIN:
            text = value if isinstance(value, bytes) else ascii(value).encode()
            digest.update(hashlib.sha256(text).digest())
    return digest.hexdigest()


def users_modules(roots: Sequence[Any]) -> list[ModuleType]:
    """Return the user's own Python files that `roots` depend on."""
    packages = _packages_of(roots)
    names = {_module_name(value) for value in dependencies(roots, packages)}
    files = [name for name in names if name and _file_of(name).endswith(".py")]
    return [sys.modules[name] for name in files if _is_followed(name, packages)]


def dependencies(roots: Sequence[Any], also: Iterable[str] = ()) -> Iterator[Any]:
    """Yield `roots` and all that they depend on, down to plain numbers and strings.

    The code that is followed is the user's own, and `also` that of these packages.
    """
    packages = set(also)
    waiting = deque(roots)
    seen: dict[int, tuple[int, Any]] = {}  # holding each value keeps its id from being used again
    while waiting:
        value = waiting.popleft()
        if type(value) in _PLAIN:
            yield value
        elif id(value) in seen:
            yield f"again {seen[id(value)][0]}"
        elif name := _library_name(value, packages):
            yield name
        else:
            if not isinstance(value, tuple | frozenset):  # whether equal ones are shared is chance
                seen[id(value)] = len(seen), value
            parts = _parts(value, packages)
            yield value
            yield f"{type(value).__name__} of {len(parts)}"
            waiting.extend(parts)


def _packages_of(roots: Sequence[Any]) -> set[str]:
    """Return the packages of the roots' classes: a user's model may well be installed."""
    names = {kind.__module__.split(".")[0] for root in roots for kind in type(root).__mro__}
    return names - sys.stdlib_module_names - {_PACKAGE}


def _is_followed(module: str, packages: set[str]) -> bool:
    package = module.split(".")[0]
    if package in packages:
        return True
    if package == _PACKAGE or package in sys.stdlib_module_names:
        return False
    return _LIBRARY_FOLDERS.isdisjoint(PurePath(_file_of(module)).parts)


def _file_of(module: str) -> str:
    return getattr(sys.modules.get(module), "__file__", None) or ""


def _module_name(value: Any) -> str:
    """Return the module that a function or a class comes from, or a module's own name."""
    if isinstance(value, ModuleType):
        return value.__name__
    return (value.__module__ or "") if isinstance(value, FunctionType | type) else ""


def _library_name(value: Any, packages: set[str]) -> str:
    """Name a value that a library defines, such as ``numpy.ndarray`` or ``scipy.stats.norm``."""
    if type(value) in (tuple, list, dict, CodeType):
        return ""
    module = _module_name(value) or type(value).__module__
    if module not in sys.modules or _is_followed(module, packages):
        return ""
    if isinstance(value, type) and value.__flags__ & _BUILT_IN:
        return f"{module}:{value.__qualname__}"
    # The module must really hold it: a class that is made by `type` can claim to be from abc.
    members = vars(sys.modules[module]).items()
    return next((f"{module}:{name}" for name, member in members if member is value), "")


def _parts(value: Any, packages: set[str]) -> list[Any]:
    """Return what `value` is made of."""
    if type(value) in (tuple, list):
        return list(value)
    if type(value) is dict:
        return [*value, *value.values()]
    if type(value) in (set, frozenset):
        return sorted(value, key=repr)
    if isinstance(value, CodeType):
        signature = value.co_argcount, value.co_kwonlyargcount, value.co_varnames
        return [value.co_code, value.co_exceptiontable, value.co_consts, value.co_names, signature]
    if isinstance(value, FunctionType):
        defaults = value.__defaults__, value.__kwdefaults__
        return [value.__code__, defaults, *_used_by(value, packages)]
    if isinstance(value, ModuleType):
        return [value.__name__]  # `_used_by` has taken the members that are used
    if isinstance(value, type):
        members = [(name, x) for name, x in vars(value).items() if not _is_bookkeeping(name, x)]
        return [value.__qualname__, value.__bases__, *members]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, cached_property):
        return [value.func]
    return _pickled_parts(value)


def _is_bookkeeping(name: str, member: Any) -> bool:
    """Tell Python's own entries in a class, some of which appear only as it is used."""
    return name == "_abc_impl" or (name.startswith("__") and not callable(member))


def _pickled_parts(value: Any) -> list[Any]:
    """Return what pickle would store of `value`; or its type, if it cannot be stored."""
    with suppress(Exception):  # an object may refuse in any way
        reducer = copyreg.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        if not isinstance(reduced, str):
            items = [list(iterator or ()) for iterator in reduced[3:5]]  # of a list, and a dict
            return [*reduced[:3], *items]
    return [type(value), getattr(value, "__name__", None), getattr(value, "__wrapped__", None)]


def _used_by(function: FunctionType, packages: set[str]) -> list[Any]:
    """Return the variables from outside that `function` reads, and their members if modules."""
    codes = [function.__code__]
    for code in codes:
        codes.extend(inner for inner in code.co_consts if isinstance(inner, CodeType))
    used = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # the cell is empty
            used.append(cell.cell_contents)
    for name in dict.fromkeys(name for code in codes for name in _global_names(code)):
        if name in function.__globals__:
            used.append(function.__globals__[name])

    attributes = dict.fromkeys(name for code in codes for name in code.co_names)
    modules = [value for value in used if isinstance(value, ModuleType)]
    for module in modules:
        if _is_followed(module.__name__, packages):
            members = [getattr(module, name) for name in attributes if hasattr(module, name)]
            used.extend(members)
            modules.extend(x for x in members if isinstance(x, ModuleType) and x not in modules)
    return used


def _global_names(code: CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield instruction.argval
