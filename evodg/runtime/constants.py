"""Who reads a DOLFINx Constant as a number, and who follows its value.

`math.cos(t)` leaves no trace of `t` in a form, so it can be seen only as it happens, before any
Problem exists. Importing evodg therefore makes Constants note it. Their values are not affected.
"""

import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec, PathFinder
from types import FrameType, ModuleType
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

_HOME = "dolfinx.fem.function"
# These read a Constant on behalf of their caller.
_LIBRARIES = ("dolfinx", "numpy", "pandas", "scipy", "ufl")


class Read(NamedTuple):
    """A line of a script. `into` is the `storage` of the Function that it was interpolating."""

    file: str
    line: int
    into: int | None


def reads(constant: Any) -> set[Read]:
    """Where a script has taken `constant` for a number."""
    return vars(constant).setdefault("_evodg_reads", set())


def storage(function: Any) -> int:
    """What a Function has in common with its fields, and with no other Function."""
    return function.x.array.ctypes.data


def followers(constant: Any) -> WeakValueDictionary[int, Any]:
    """The objects whose `update()` is called when `constant.value` is assigned."""
    if "_evodg_followers" not in vars(constant):
        constant._evodg_followers = WeakValueDictionary()
    return constant._evodg_followers


def note_read(constant: Any, frame: FrameType) -> None:
    """Note that `frame` reads the value, unless it does so for evodg itself."""
    if script := script_behind(frame):
        reads(constant).add(Read(script.f_code.co_filename, script.f_lineno, _filled(script)))


def script_behind(frame: FrameType) -> FrameType | None:
    """The user's frame for which `frame` works, or None if it works for evodg."""
    frame = outside(_LIBRARIES, frame)
    return None if _package(frame) == "evodg" else frame


def outside(packages: tuple[str, ...], frame: FrameType) -> FrameType:
    """`frame`, or the first of its callers that is not in these packages."""
    while frame.f_back and _package(frame) in packages:
        frame = frame.f_back
    return frame


def watch_constants() -> None:
    """Begin now, or when DOLFINx is imported: kernels and grids must not need it."""
    if _HOME in sys.modules:
        _watch(sys.modules[_HOME])
    else:
        sys.meta_path.insert(0, _AfterImport(_HOME, _watch))


def _watch(module: ModuleType) -> None:
    value = module.Constant.value  # float(constant) goes through it too.

    def read(constant: Any) -> Any:
        note_read(constant, sys._getframe(1))
        return value.fget(constant)

    def assign(constant: Any, new: Any) -> None:
        value.fset(constant, new)
        for follower in list(vars(constant).get("_evodg_followers", {}).values()):
            follower.update()

    module.Constant.value = property(read, assign, doc=value.__doc__)


def _filled(frame: FrameType | None) -> int | None:
    """The storage of the Function whose `interpolate` has called `frame`, if there is one."""
    while frame and _package(frame) != "evodg":
        if frame.f_code.co_name == "interpolate" and frame.f_globals.get("__name__") == _HOME:
            return storage(frame.f_locals["self"])
        frame = frame.f_back
    return None


def _package(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]


class _AfterImport:
    """A finder for `sys.meta_path` that has `action` called on one module, once that is loaded."""

    def __init__(self, name: str, action: Callable[[ModuleType], None]) -> None:
        self._name, self._action = name, action

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name != self._name or (spec := PathFinder.find_spec(name, path)) is None:
            return None
        loader: Any = spec.loader
        execute = loader.exec_module

        def execute_and_act(module: ModuleType) -> None:
            execute(module)
            self._action(module)

        loader.exec_module = execute_and_act
        return spec
