"""What a part's Python code can read, found by following the names in each function as it begins to run.

Whatever is reached is put under a `Watch`, before any code can change it. What is not understood is never guessed at:
it makes the watch `unknown`, and the part is then traced for every call.
"""

from __future__ import annotations

import contextlib
import copy
import dis
import functools
import os
import pickle
import random
import sys
import sysconfig
import types
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from enum import Enum
from typing import Any, Generic, Literal, NamedTuple

import numpy as np
import numpy.random
import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import is_fake

from cortorch.engine.trace.watch import MISSING, Watch

_MOST = 5000  # objects, and twenty times as many numbers in one container
VOLATILE = ("_cache", "_fast_state")  #: a module's attributes that no equation reads
_NOT_ENTERED = frozenset((*VOLATILE, *vars(nn.Module()))) - {"training"}
_PLAIN = (int, float, complex, str, bytes, range, slice, type(None), type(...), np.generic, torch.dtype, torch.device)
_PURE_MODULES = {"builtins", "math", "cmath", "_operator", "numpy", "torch", "cortorch"}
_ANY_ATTRIBUTE = {"getattr", "hasattr", "vars", "attrgetter", "__dict__", "__getattribute__", "format", "format_map"}
_BEYOND_SIGHT = {"open", "input", "print", "breakpoint", "eval", "exec", "globals", "__import__"}
#: Of torch, which is otherwise taken to read nothing but its arguments.
_READS_THE_WORLD = {"load", "from_file", *(name for name in vars(torch) if name.startswith("get_"))}
_CONTAINERS = (tuple, frozenset, list, set, dict, deque, types.MappingProxyType)
_KNOWN_BASES = {*_CONTAINERS, OrderedDict, object, types.SimpleNamespace, Generic}
_SHARED = (types.ModuleType, types.FunctionType)  # other code adds to their globals
_SLOT = types.MemberDescriptorType
_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep
Origin = Literal["part", "pure", "library", "user"]


@functools.cache
def _origin_of(file: str | None, module: str | None) -> Origin:
    """Our parts' code reads only their attributes, and pure code only its arguments."""
    top = (module or "").partition(".")[0]
    if file is None:
        return "pure" if top.startswith("namedtuple_") else "user"
    if file.startswith(_PACKAGE):
        is_part = file.startswith(_PACKAGE + "nn") or file.endswith("poisson_drive.py")
        return "part" if is_part else "library" if file.startswith(_PACKAGE + "circuits") else "pure"
    if top == "torch" or (module or "").startswith(("numpy._core", "numpy.core")):
        return "pure"
    if top in sys.stdlib_module_names and file.startswith(sysconfig.get_path("stdlib")):
        return "pure" if top in ("abc", "contextlib", "enum", "typing", "warnings") else "library"
    return "library" if top in ("numpy", "scipy") else "user"


def _origin(space: Mapping[str, Any]) -> Origin:
    return _origin_of(space.get("__file__"), space.get("__name__"))


def _home(cls: type) -> Origin:
    module = sys.modules.get(cls.__module__)
    return "user" if module is None else "pure" if cls.__module__ == "builtins" else _origin(vars(module))


class _Mentions(NamedTuple):
    """Of a function and of those that it defines."""

    names: frozenset[str]  #: of globals and attributes, and its strings
    globals: frozenset[str]
    imports: frozenset[str]
    codes: tuple[types.CodeType, ...]


@functools.lru_cache(maxsize=4096)
def _mentions(code: types.CodeType, identity: int) -> _Mentions:
    """Equal code may be compiled twice, so its `identity` is part of the cache's key."""
    codes = [code]
    for each in codes:
        codes += [constant for constant in each.co_consts if isinstance(constant, types.CodeType)]
    names = {name for each in codes for name in (*each.co_names, *each.co_consts) if isinstance(name, str)}
    steps = [step for each in codes for step in dis.get_instructions(each)]
    used = {step.argval for step in steps if step.opname.endswith(("_GLOBAL", "_NAME"))}
    imports = {step.argval for step in steps if step.opname == "IMPORT_NAME"}
    return _Mentions(frozenset(names), frozenset(used - imports), frozenset(imports), tuple(codes))


def _is_plain(thing: object) -> bool:
    """Whether it cannot change, and holds nothing that can."""
    return isinstance(thing, _PLAIN) and type(thing) is not np.void and not hasattr(thing, "__dict__")


def _is_transparent(cls: type) -> bool:
    """Whether all that its instances hold is in their attributes and items."""
    heap, immutable = 1 << 9, 1 << 8

    def in_python(base: type) -> bool:
        made_in_c = isinstance(vars(base).get("__new__"), types.BuiltinFunctionType)
        return bool(base.__flags__ & heap and not base.__flags__ & immutable and not made_in_c)

    return all(base in _KNOWN_BASES or in_python(base) for base in cls.__mro__)


class _Space(NamedTuple):
    """The namespace of an object, a class or a module."""

    owner: Any
    names: Mapping[str, Any]
    before: frozenset[str]  #: its names when it was reached
    entered: dict[str, Any]


class Reach:
    def __init__(self, roots: Iterable[object], names: Iterable[str] = (), apart: Iterable[object] = ()) -> None:
        """`names` are followed from the start. What is set `apart` is watched only for being replaced."""
        self.watch = Watch()
        self.tensors: list[Tensor] = []
        self.generators: list[Callable[[], bool]] = []  #: each says whether a source of random numbers was drawn from
        self.users_names: set[str] = set()
        self._names = set(names)
        self._seen: dict[int, object] = {id(thing): thing for thing in apart}
        self._classes: set[int] = set()
        self._spaces: list[_Space] = []
        self._waiting: dict[int, list[types.FunctionType]] = {}  # the user's functions that have not run, by code
        self._ran: dict[int, types.CodeType] = {}
        self._users_code: set[int] = set()  # those of `_ran` that are the user's
        self._undo: list[Callable[[], object]] = []
        self._enter_all(roots)

    @contextlib.contextmanager
    def following(self) -> Iterator[None]:
        """Within it, each function is followed as it begins. A debugger or a profiler keeps its own hook."""
        by_profiler = sys.gettrace() is not None and sys.getprofile() is None
        get: Any = sys.getprofile if by_profiler else sys.gettrace
        put: Any = sys.setprofile if by_profiler else sys.settrace
        before, hook = get(), self._on_call
        put(hook)
        try:
            yield
        finally:
            self.watch.unknown |= get() is not hook
            put(before)

    def follow_all(self) -> Reach:
        """Follow every function of the user's that might run, without running any. It returns itself."""
        while self._waiting:
            self._follow(next(iter(self._waiting.values()))[0].__code__)
        return self

    def undo(self) -> None:
        """Put all that was reached back as it was."""
        for owner, names, before, entered in self._spaces:
            gone = dict.fromkeys(names.keys() - before, MISSING) if not isinstance(owner, _SHARED) else {}
            for name, value in (entered | gone).items():
                if names.get(name, MISSING) is value:
                    continue
                if isinstance(owner, type):
                    delattr(owner, name) if value is MISSING else setattr(owner, name, value)
                else:
                    names.pop(name) if value is MISSING else names.update({name: value})  # type: ignore[attr-defined]
        for undo in self._undo:
            with contextlib.suppress(AttributeError, TypeError, ValueError):  # it cannot be changed, and so was not
                undo()

    def _on_call(self, frame: types.FrameType, event: str, argument: object) -> None:
        if event != "call" or id(code := frame.f_code) in self._ran:
            return
        origin = _origin(frame.f_globals)
        if origin == "library":
            self.watch.unknown |= frame.f_back is not None and id(frame.f_back.f_code) in self._users_code
        elif origin == "user" and id(code) in self._waiting:
            self._follow(code)
        elif origin == "user":  # it was reached by a way that was not seen
            self.watch.unknown = True
        else:
            self._ran[id(code)] = code
            if origin == "part":
                self._mention(_mentions(code, id(code)).names, by_user=False)

    def _follow(self, code: types.CodeType) -> None:
        mentions = _mentions(code, id(code))
        self._ran |= {id(each): each for each in mentions.codes}
        self._users_code.update(map(id, mentions.codes))
        self.watch.unknown |= bool(mentions.names & _READS_THE_WORLD)
        self._mention(mentions.names, by_user=True)
        for each in mentions.codes:
            for function in self._waiting.pop(id(each), ()):
                self._enter_running(function)

    def _mention(self, names: frozenset[str], by_user: bool) -> None:
        new = names - (self.users_names if by_user else self._names)
        self._names |= new
        self.users_names |= new if by_user else set()
        for space in self._spaces[:] if new else ():
            self._enter_named(space)

    def _enter_named(self, space: _Space) -> None:
        owner, _, before, _ = space
        if isinstance(owner, types.FunctionType):  # its globals, which only its own code names
            return
        wanted: Set[str] = before & (self.users_names if isinstance(owner, types.ModuleType) else self._names)
        if self.users_names & _ANY_ATTRIBUTE and not (isinstance(owner, type) and _home(owner) != "user"):
            wanted |= {name for name in before if not name.startswith(("__", "_SETTINGS"))}
        if isinstance(owner, nn.Module):  # its numbers are compared all at once
            wanted = {
                name
                for name in wanted - _NOT_ENTERED
                if name in self.users_names or not _is_plain(space.names.get(name))
            }
        self._enter_entries(space, wanted)

    def _enter_entries(self, space: _Space, wanted: Iterable[str]) -> None:
        for name in wanted:
            if name not in space.entered and name in space.names:
                value = space.entered[name] = space.names[name]
                self.watch.entry(space.names if isinstance(space.names, dict) else space.owner, space.names, name)
                self._enter(value)

    def _add_space(self, owner: object, names: Mapping[str, Any], always: Iterable[str] = ()) -> None:
        self._spaces.append(space := _Space(owner, names, frozenset(names), {}))
        self._enter_entries(space, always)
        self._enter_named(space)

    def _enter_all(self, things: Iterable[Any]) -> None:
        for thing in [thing for thing in things if not _is_plain(thing)]:
            self._enter(thing)

    def _enter(self, thing: Any) -> None:
        kind = type(thing)
        if _is_plain(thing) or id(thing) in self._seen:
            return
        self._seen[id(thing)] = thing
        if len(self._seen) > _MOST:
            self.watch.unknown = True
        elif issubclass(kind, Tensor):
            self.tensors.append(thing)
            with contextlib.suppress(RuntimeError):  # it has no memory of its own
                self.watch.reading(int if is_fake(thing) else thing.data_ptr)
            if vars(thing) and kind in (Tensor, nn.Parameter):
                self._add_space(thing, vars(thing))
        elif kind is np.void:  # a row of a table, which shares its memory
            self.watch.reading(thing.tobytes)
        elif issubclass(kind, (*_PLAIN, Enum)):  # with attributes of its own
            self._add_space(thing, vars(thing))
            self._enter_bases(kind)
        elif kind is np.ndarray and not thing.dtype.hasobject:
            self.watch.reading(thing.tobytes)
            self._undo.append(functools.partial(np.copyto, thing, thing.copy()))
        elif issubclass(kind, (random.Random, np.random.Generator, np.random.RandomState, torch.Generator)):
            self._enter_generator(thing)
        elif kind is types.FunctionType:
            self._enter_function(thing)
        elif kind is types.ModuleType:
            self._enter_module(thing)
        elif issubclass(kind, type):
            self._enter_class(thing)
        elif (parts := _parts_of(thing)) is not None:
            self._enter_all(parts)
        elif _is_transparent(kind):
            self._enter_object(thing)
        elif not (callable(thing) and kind.__module__.partition(".")[0] in ("numpy", "torch")):
            self.watch.unknown = True

    def _enter_generator(self, generator: Any) -> None:
        get: Any
        put: Any
        if isinstance(generator, np.random.Generator):
            bits = generator.bit_generator
            get, put = functools.partial(getattr, bits, "state"), functools.partial(setattr, bits, "state")
        elif type(generator) is random.SystemRandom:
            get, put = generator.random, id
        elif isinstance(generator, random.Random):
            get, put = generator.getstate, generator.setstate
        else:
            get, put = generator.get_state, generator.set_state
        as_bytes: Any = (lambda state: state.tolist()) if isinstance(generator, torch.Generator) else pickle.dumps
        state = get()
        self.generators.append(lambda: as_bytes(get()) != as_bytes(state))
        self._undo.append(functools.partial(put, state))

    def _enter_function(self, function: types.FunctionType) -> None:
        if _origin(function.__globals__) != "user":
            self._enter(vars(function).get("__wrapped__"))
        elif id(function.__code__) in self._ran:
            self._enter_running(function)
        else:
            self._add_space(vars(function), vars(function))
            self._waiting.setdefault(id(function.__code__), []).append(function)

    def _enter_running(self, function: types.FunctionType) -> None:
        mentions, names = _mentions(function.__code__, id(function.__code__)), function.__globals__
        self.watch.unknown |= bool(mentions.globals & _BEYOND_SIGHT - names.keys())
        self._spaces.append(space := _Space(function, names, frozenset(names), {}))
        self._enter_entries(space, mentions.globals)
        if mentions.globals - names.keys():  # a new global may come to hide a built-in
            self.watch.length(names, names)
        for name in ("__code__", "__defaults__", "__kwdefaults__"):
            self.watch.attribute(function, name)
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # the cell is empty
                self._enter_attribute(cell, "cell_contents")
        modules = [sys.modules.get(name) for full in mentions.imports for name in (full, full.partition(".")[0])]
        self.watch.unknown |= None in modules
        self._enter_all([function.__defaults__, function.__kwdefaults__, *modules])
        self.watch.length(function, vars(function))
        self._add_space(vars(function), vars(function), list(vars(function)))

    def _enter_attribute(self, owner: object, name: str) -> None:
        self.watch.attribute(owner, name)
        if (value := getattr(owner, name, MISSING)) is not MISSING:
            self._undo.append(functools.partial(setattr, owner, name, value))
            self._enter(value)

    def _enter_module(self, module: types.ModuleType) -> None:
        if module is np:
            self._add_space(module, {"random": np.random})
        elif module is np.random or module.__name__.partition(".")[0] not in _PURE_MODULES:
            self._add_space(module, vars(module))

    def _enter_class(self, cls: type) -> None:
        """A class that is named may be called, and another library's might then do anything."""
        self.watch.unknown |= _home(cls) != "user" and cls.__module__.partition(".")[0] not in _PURE_MODULES
        self._enter_bases(cls)

    def _enter_bases(self, cls: type) -> None:
        for base in cls.__mro__:
            if (home := _home(base)) in ("user", "part") and id(base) not in self._classes:
                self._classes.add(id(base))
                self.watch.length(base, vars(base))
                special = [name for name, value in vars(base).items() if name.startswith("__") and callable(value)]
                self._add_space(base, vars(base), special if home == "user" else ())

    def _enter_object(self, thing: Any) -> None:
        kind = type(thing)
        if issubclass(kind, _CONTAINERS):
            self._enter_items(thing)
        if kind in (*_CONTAINERS, OrderedDict):
            return
        self.watch.attribute(thing, "__class__")
        for base in kind.__mro__:
            for name, slot in vars(base).items() if "__slots__" in vars(base) else ():
                if type(slot) is _SLOT:
                    self._enter_attribute(thing, name)
        if isinstance(thing, nn.Module):
            own = vars(thing)
            for space in (own, own["_modules"], own["_forward_hooks"], own["_forward_pre_hooks"]):
                self.watch.equal(space)
            self._add_space(thing, own)
            for tensors in (own["_buffers"], own["_parameters"]):
                self.watch.contents(tensors.values())
                self._enter_all(tensors.values())
            for space in (own, own["_buffers"], own["_parameters"]):
                self._undo.append(functools.partial(_refill, space, space.copy()))
            self._enter_all(own["_modules"].values())
            self._enter_all(value for value in own.values() if isinstance(value, Tensor))
        elif hasattr(thing, "__dict__"):
            self.watch.length(thing, vars(thing))
            self._add_space(thing, vars(thing), list(vars(thing)) if _home(kind) in ("pure", "part") else ())
        self._enter_bases(kind)

    def _enter_items(self, container: Any) -> None:
        if len(container) > 20 * _MOST:
            self.watch.unknown = True
            return
        views = [container, container.values()] if isinstance(container, Mapping) else [container]
        if not isinstance(container, tuple | frozenset):
            for view in views:
                self.watch.contents(view)
            if not isinstance(container, types.MappingProxyType):
                self._undo.append(functools.partial(_refill, container, copy.copy(container)))
        for view in views:
            self._enter_all(view)


def _refill(container: Any, before: Any) -> None:
    container.clear()
    container.update(before) if isinstance(container, dict | set) else container.extend(before)


def _parts_of(thing: Any) -> list[Any] | None:
    """What a callable or a descriptor that never changes consists of. None for all other things."""
    kind = type(thing)
    if kind is types.MethodType:
        return [thing.__self__, thing.__func__]
    if kind is types.BuiltinFunctionType:
        if not isinstance(thing.__self__, types.ModuleType | None):
            return [thing.__self__]
        return [] if (thing.__module__ or "torch").partition(".")[0] in _PURE_MODULES else None
    if kind is functools.partial:
        return [thing.func, thing.args, thing.keywords]
    if kind is functools.cached_property:
        return [thing.func]
    if kind is property:
        return [thing.fget]
    if kind in (staticmethod, classmethod):
        return [thing.__func__]
    is_fixed = kind in (_SLOT, types.MethodDescriptorType, types.GetSetDescriptorType, types.WrapperDescriptorType)
    return [] if is_fixed or kind.__name__ == "_tuplegetter" else None
