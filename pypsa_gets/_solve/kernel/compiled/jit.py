"""Compiling with numba, once for an install, and records that Python and compiled code share.

Numba's own structures count a reference at each look at an array, and its tuples are copied at each
call. Either costs more than the kernel's small loops. So a `Record` is one block of memory with
numbers and with pointers to arrays, which its Python object keeps alive.
"""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar, cast, get_type_hints

import numba
import numpy as np
from llvmlite import binding, ir
from numba import extending, types
from numba.core.typing.templates import AttributeTemplate
from numba.np.arrayobj import populate_array

from pypsa_gets._arrays import Array
from pypsa_gets._solve.kernel.compiled.inner_code import InnerCompiler

Floats = Annotated[Array, np.float64, 1]
Ints = Annotated[Array, np.int64, 1]
Matrix = Annotated[Array, np.float64, 2]
IntMatrix = Annotated[Array, np.int64, 2]

Function = TypeVar("Function", bound=Callable[..., Any])

FUNCTIONS: list[tuple[Any, bool]] = []  # each after those that it calls, and whether Python does

_WORDS = 3  # of a field: its value or address, and an array's two lengths
_WORD = ir.IntType(64)
_REORDERING = {"reassoc", "contract", "nsz"}  # lets sums use vector instructions


@cache
def cache_folder() -> Path:
    """The first that can be written. Its name changes with the source, unlike numba's own."""
    here = Path(__file__).parent
    stamps = [(path, path.stat().st_mtime_ns) for path in sorted(here.glob("*.py"))]
    source = repr((stamps, sys.version, numba.__version__, binding.get_host_cpu_name()))
    name = f"kernel-{hashlib.sha256(source.encode()).hexdigest()[:12]}"
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    chosen = [Path(os.environ["NUMBA_CACHE_DIR"])] if os.environ.get("NUMBA_CACHE_DIR") else []
    for parent in (*chosen, here / "__pycache__", user / "pypsa-gets"):
        try:
            (parent / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=parent / name).close()
        except OSError:
            continue
        return parent / name
    return Path(tempfile.mkdtemp(prefix="pypsa-gets-"))


def inner(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return _compiled(function, no_cpython_wrapper=True, pipeline_class=InnerCompiler)


def entry(function: Function) -> Function:
    """Compile a function that Python calls too, and keep it on disk."""
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, str(cache_folder())
    try:
        return _compiled(function, cache=True)
    finally:
        config.CACHE_DIR = before


def signature(compiled: Any) -> tuple[Any, ...]:
    """From the annotations."""
    hints = get_type_hints(compiled.py_func, include_extras=True)
    return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")


def _compiled(function: Function, **options: Any) -> Function:
    options |= {"_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy"}
    compiled = numba.njit(fastmath=_REORDERING, **options)(function)
    if compiled is not function:  # which it is under NUMBA_DISABLE_JIT
        FUNCTIONS.append((compiled, "cache" in options))
    return cast(Function, compiled)


def _numba_type(hint: Any) -> Any:
    if hint in (int, float, bool):
        return {int: types.int64, float: types.float64, bool: types.boolean}[hint]
    if hasattr(hint, "__metadata__"):
        dtype, dimensions = hint.__metadata__
        return types.Array(numba.from_dtype(np.dtype(dtype)), dimensions, "C")
    return hint._numba_type_


class Record:
    """Its annotations are its fields: `int`, `float`, an array type above, or another record."""

    _numba_type_: ClassVar["_RecordType"]
    _block: Array
    _address: int

    def __init_subclass__(cls) -> None:
        hints = cls.__annotations__
        cls._numba_type_ = _RecordType(cls.__name__, {k: _numba_type(v) for k, v in hints.items()})
        for place, (name, hint) in enumerate(hints.items()):
            kind = _Number if hint in (int, float) else _Pointer
            setattr(cls, name, kind(name, _WORDS * place, hint))

    def __init__(self, **fields: Any) -> None:
        """Numbers start at 0. An array must be given before compiled code reads it."""
        self._block = np.zeros(_WORDS * len(self._numba_type_.fields), dtype=np.int64)
        self._address = self._block.ctypes.data
        self.update(**fields)

    def update(self, **fields: Any) -> None:
        for name, value in fields.items():
            assert name in self._numba_type_.fields, name
            setattr(self, name, value)

    def __reduce__(self) -> Any:
        raise TypeError("A record holds addresses, which mean nothing in a copy.")


class _Pointer:
    def __init__(self, name: str, word: int, hint: Any) -> None:
        self._name, self._word, self._hint = name, word, hint

    def __set__(self, record: Record, value: Any) -> None:
        if isinstance(value, Record):
            record._block[self._word] = value._address
        else:
            dtype, dimensions = self._hint.__metadata__
            value = np.ascontiguousarray(value, dtype)
            assert value.ndim == dimensions, self._name
            words = value.__array_interface__["data"][0], value.shape[0], value.shape[-1]
            record._block[self._word : self._word + _WORDS] = words
        record.__dict__[self._name] = value


class _Number(_Pointer):
    def __get__(self, record: Record, _: Any = None) -> Any:
        block = record._block if self._hint is int else record._block.view(float)
        return block.item(self._word)

    def __set__(self, record: Record, value: Any) -> None:
        (record._block if self._hint is int else record._block.view(float))[self._word] = value


class _RecordType(types.Type):
    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        super().__init__(f"pypsa_gets.{name}")

    def word(self, builder: Any, address: Any, name: str, kind: Any, offset: int = 0) -> Any:
        """A pointer to a word of a field."""
        place = _WORD(_WORDS * list(self.fields).index(name) + offset)
        word = builder.gep(builder.bitcast(address, _WORD.as_pointer()), [place])
        return builder.bitcast(word, kind.as_pointer())


extending.register_model(_RecordType)(extending.models.OpaqueModel)


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, record: _RecordType, name: str) -> Any:
        return record.fields.get(name)


@extending.lower_getattr_generic(_RecordType)
def _read(context: Any, builder: Any, record: _RecordType, address: Any, name: str) -> Any:
    field = record.fields[name]
    if not isinstance(field, types.Array):
        return builder.load(record.word(builder, address, name, context.get_value_type(field)))
    array = context.make_array(field)(context, builder)
    data = builder.load(record.word(builder, address, name, array.data.type))
    shape = [builder.load(record.word(builder, address, name, _WORD, k)) for k in (1, 2)]
    strides = [builder.mul(shape[1], _WORD(8)), _WORD(8)]
    populate_array(array, data, shape[: field.ndim], strides[-field.ndim :], _WORD(8), None)
    return array._getvalue()


@extending.lower_setattr_generic(_RecordType)
def _write(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    record, given = signature.args
    value = context.cast(builder, arguments[1], given, record.fields[name])
    builder.store(value, record.word(builder, arguments[0], name, value.type))


@extending.unbox(_RecordType)
def _unbox(record: _RecordType, instance: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(instance, "_address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return extending.NativeValue(pointer)
