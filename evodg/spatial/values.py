"""Initial and boundary values, in whatever way the user gave them, as coefficients."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_arguments, extract_type
from ufl.domain import extract_domains

from evodg.errors import InputError
from evodg.problem.time.signals import Signal
from evodg.runtime import compat
from evodg.runtime.arrays import Floats, Indices
from evodg.runtime.parallel import together
from evodg.spatial.fields import is_mixed

Fill = Callable[[], None]


class _Part(NamedTuple):
    """A field, or a component of one, and a Function, an expression or a callable for it."""

    name: str
    target: fem.Function
    source: Any


def interpolator(name: str, target: fem.Function, value: Any, cells: Indices) -> Fill:
    """A function that interpolates `value`, as it is at the time of the call, into `target`.

    Making it compiles what is needed, and is collective. Calling it does neither.
    """
    comm = target.function_space.mesh.comm
    with together(comm, f"Reading {name}", InputError):
        parts = _parts(name, target, value)
    for index, part in enumerate(parts):
        if isinstance(part.source, ufl.core.expr.Expr) and not isinstance(
            part.source, fem.Function
        ):
            with together(comm, f"Compiling {part.name}", InputError):
                points = compat.interpolation_points(part.target.function_space)
                parts[index] = part._replace(source=fem.Expression(part.source, points, comm=comm))

    fills = [compat.interpolator(part.target, part.source, cells) for part in parts]

    def fill() -> None:
        for fill_part in fills if len(cells) else ():
            fill_part()

    return fill


def _parts(name: str, target: fem.Function, value: Any) -> list[_Part]:
    space = target.function_space
    if isinstance(value, list | tuple):
        if len(value) == 1 and not is_mixed(space):
            return _parts(name, target, value[0])
        if is_mixed(space) or (len(value) == space.num_sub_spaces and not _are_numbers(value)):
            return _each_part(name, target, list(value))
        if not _are_numbers(value):
            value = _stacked(name, value)
    if value is None:
        return []
    if isinstance(value, fem.Function):
        if value.function_space.mesh._cpp_object is not space.mesh._cpp_object:
            raise InputError(
                f"{name} is a Function on another mesh. Bring it to this one first, with "
                "Function.interpolate_nonmatching."
            )
        if is_mixed(space) and is_mixed(value.function_space):
            parts = [value.sub(i) for i in range(value.function_space.num_sub_spaces)]
            return _each_part(name, target, parts)
        _check_shape(name, value.ufl_shape, space)
        if not is_mixed(space):
            return [_Part(name, target, value)]
    if is_mixed(space):
        return _each_part(name, target, _split(name, value, space))
    if isinstance(value, ufl.core.expr.Expr):
        return _of_expression(name, target, value)
    if not callable(value) and not _are_numbers(value):
        raise InputError(
            f"{name} must be a Function, a UFL expression, a callable of x, a number or None, "
            f"not {value!r:.80}."
        )
    return [_Part(name, target, _at_points(name, value, space))]


def _each_part(name: str, target: fem.Function, values: list[Any]) -> list[_Part]:
    count = target.function_space.num_sub_spaces
    if len(values) != count:
        raise InputError(f"{name} needs one entry for each of {count} fields, not {len(values)}.")
    return [part for i, v in enumerate(values) for part in _parts(f"{name}[{i}]", target.sub(i), v)]


def _split(name: str, value: Any, space: fem.FunctionSpace) -> list[Any]:
    """A value for the whole of a mixed space, as one for each field."""
    shapes = [compat.value_shape(space.sub(i)) for i in range(space.num_sub_spaces)]
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    rows = np.split(np.arange(ends[-1]), ends[:-1])
    if not isinstance(value, ufl.core.expr.Expr):
        whole = _at_points(name, value, space)
        return [lambda x, own=own: whole(x)[own] for own in rows]
    if value.ufl_shape == ():
        return [value] * len(shapes)
    _check_shape(name, value.ufl_shape, space)
    entry = np.frompyfunc(lambda k: value[int(k)], 1, 1)
    return [
        ufl.as_tensor(entry(own).reshape(shape).tolist()) if shape else value[int(own[0])]
        for own, shape in zip(rows, shapes, strict=True)
    ]


def _of_expression(name: str, target: fem.Function, value: Any) -> list[_Part]:
    space = target.function_space
    if extract_arguments(value):
        raise InputError(f"{name} must not contain a trial or a test function.")
    if isinstance(value, Signal):
        return _parts(name, target, lambda x: value.value)
    if isinstance(value, fem.Constant):
        return _parts(name, target, value.value)  # A view, which follows the Constant.
    if not (extract_domains(value) or extract_type(value, ufl.Constant)):
        numbers = [float(value[i] if i else value) for i in np.ndindex(value.ufl_shape)]
        return _parts(name, target, np.reshape(numbers, value.ufl_shape))
    if value.ufl_shape == () and compat.value_shape(space) == (1,):
        value = ufl.as_vector([value])
    _check_shape(name, value.ufl_shape, space)
    return [_Part(name, target, value)]


def _at_points(name: str, value: Any, space: fem.FunctionSpace) -> Callable[[Floats], Floats]:
    """`value`, a callable or numbers, as a function from points to an array [component, point]."""
    size = math.prod(compat.value_shape(space))

    def at_points(x: Floats) -> Floats:
        count = x.shape[1]
        if callable(value):
            result = value(x)
            if isinstance(result, list | tuple):
                result = np.broadcast_arrays(*result)
            result = np.asarray(result)
        else:
            result = np.reshape(value, (-1, 1))
        if result.dtype.kind not in "fiub":
            raise InputError(f"{name} must give real numbers, not {result.dtype}.")
        if result.shape[-1:] == (count,) and result.size == size * count:
            return np.ascontiguousarray(result.reshape(size, count), dtype=float)
        if result.size in (1, size):
            return np.ones((size, count)) * result.reshape(-1, 1)
        given = f"the shape {result.shape} for {count} points" if callable(value) else result.size
        raise InputError(f"{name} must have {size} component(s), but has {given}.{_cure(space)}")

    return at_points


def _check_shape(name: str, shape: tuple[int, ...], space: fem.FunctionSpace) -> None:
    if tuple(shape) != (own := compat.value_shape(space)):
        raise InputError(f"{name} has the shape {shape}, but its space has {own}.{_cure(space)}")


def _cure(space: fem.FunctionSpace) -> str:
    return " Give a list with one value for each field." if is_mixed(space) else ""


def _are_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_are_numbers, value))
    return isinstance(value, Real) or (isinstance(value, np.ndarray) and value.dtype.kind in "fiu")


def _stacked(name: str, components: Any) -> Any:
    try:
        return ufl.as_tensor(components)
    except Exception as error:
        raise InputError(
            f"{name} is a list of {len(components)} values, but its space is a single field. "
            "Give one value."
        ) from error
