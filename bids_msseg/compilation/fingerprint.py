"""A hash of a function as it stands in memory: its code, and every helper and constant that the code can reach.

JAX keys its own cache on a function's trace, which is slow to make. This hash is quick, and changes whenever the trace
could. It reads the live objects and not the source files, so it also notices a constant that a script has set. Comments
and line numbers are no part of it. A test checks that it covers all the code that a trace runs.

Objects of other packages enter by name, and `jit.py` adds those packages' versions.
"""

import dis
import hashlib
import inspect
from collections.abc import Iterator, Mapping
from enum import Enum
from functools import cache, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


def fingerprint(function: Any, *others: Any) -> str:
    """`others` are what else the function can reach: its static arguments, and the classes of its other ones."""
    walk = Walk(packages={__name__.partition(".")[0], function.__module__.partition(".")[0]})
    return hashlib.sha256("\0".join(walk.describe((function, *others))).encode()).hexdigest()


class Walk:
    """Describes objects as text, and follows the references of those that the `packages` define."""

    def __init__(self, packages: set[str]) -> None:
        self.packages = packages
        # The functions and classes met so far, numbered in order.
        self.visited: dict[Any, int] = {}

    def describe(self, value: Any) -> Iterator[str]:
        yield type(value).__qualname__
        if isinstance(value, str | int | float | bytes | None):
            yield repr(value)
        elif isinstance(value, FunctionType | type | ModuleType):
            yield from self._definition(value)
        elif isinstance(value, CodeType):
            yield repr((value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames, value.co_argcount))
            yield from self.describe(value.co_consts)
        elif isinstance(value, partial):
            yield from self.describe((value.func, value.args, value.keywords))
        elif isinstance(value, property):
            yield from self.describe(value.fget)
        elif isinstance(value, Mapping):
            yield from self.describe(tuple(value.items()))
        elif isinstance(value, set | frozenset):
            yield from self.describe(sorted(value, key=repr))
        elif isinstance(value, tuple | list):
            yield str(len(value))
            for item in (type(value), *value):
                yield from self.describe(item)
        elif hasattr(value, "__array__"):
            array = np.asarray(value)
            yield repr((array.shape, array.dtype, hashlib.sha256(array.tobytes()).hexdigest()))
        elif hasattr(value, "__wrapped__"):
            yield from self.describe(value.__wrapped__)
        elif self._is_ours(type(value)) and not isinstance(value, Enum):
            yield from self.describe((type(value), vars(value)))
        else:
            # An object that cannot state its value shows its address, which at worst costs a compilation.
            yield repr(value)

    def _is_ours(self, value: Any) -> bool:
        module = value.__name__ if isinstance(value, ModuleType) else value.__module__ or ""
        return module.partition(".")[0] in self.packages

    def _definition(self, value: FunctionType | type | ModuleType) -> Iterator[str]:
        yield f"{getattr(value, '__module__', '')}.{getattr(value, '__qualname__', value.__name__)}"
        if isinstance(value, ModuleType) or not self._is_ours(value):
            return
        if value in self.visited:
            yield str(self.visited[value])
            return
        self.visited[value] = len(self.visited)
        if isinstance(value, type):
            yield from self.describe((value.__bases__, _class_contents(value)))
        else:
            closure = [cell.cell_contents for cell in value.__closure__ or ()]
            yield from self.describe((value.__code__, value.__defaults__, value.__kwdefaults__, closure))
            yield from self._globals(value)

    def _globals(self, function: FunctionType) -> Iterator[str]:
        """The global values that the function reads. Of one of our modules, that is each attribute that it names."""
        read, attributes = _names_in(function.__code__)
        for name in sorted(read & function.__globals__.keys()):
            value = function.__globals__[name]
            yield from self.describe((name, value))
            if isinstance(value, ModuleType) and self._is_ours(value):
                yield from self.describe({own: vars(value)[own] for own in attributes if own in vars(value)})


@cache
def _names_in(outer: CodeType) -> tuple[set[str], list[str]]:
    """The globals that the code reads, and all the names that it uses."""
    codes = list(_nested(outer))
    read = {op.argval for code in codes for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL"}
    return read, sorted({name for code in codes for name in code.co_names})


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _class_contents(cls: type) -> dict[str, Any]:
    """Methods, properties and constants, without the bookkeeping that Python adds."""
    if issubclass(cls, Enum):
        return {member.name: member.value for member in cls}
    return {
        name: value
        for name, value in vars(cls).items()
        if ((inspect.isfunction(value) or not name.startswith(("__", "_abc"))) and not inspect.isdatadescriptor(value))
        or isinstance(value, property)
    }
