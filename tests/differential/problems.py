"""From the description of a case to the arguments of `evodg.solve`."""

from typing import NamedTuple

import basix
import numpy as np
from differential import spaces
from differential.cases import SIZES
from differential.coefficients import REGIONS, Medium
from differential.families import FAMILIES
from differential.forms import DIRECTION, Forms
from dolfinx import fem

import evodg


class Setup(NamedTuple):
    problem: evodg.Problem
    times: np.ndarray
    options: dict


def build(case, comm):
    """The same discrete problem on any communicator. Collective."""
    family, T = FAMILIES[case.family], case.units.time
    aspect = SIZES[case.size].aspect
    cells = spaces.cells_for(family.space, case.degree, case.dim, case.unknowns, aspect)
    domain = spaces.box(comm, cells, case.units.length)
    forms = Forms(family.space(domain, case.degree), case.units, case.signal)
    x = forms.midpoints()
    inside = {name: 1.0 * region(x) for name, region in REGIONS.items()}
    contrast = np.where(inside[case.inclusion], case.contrast, 1.0)
    equation = family.equation(Medium(contrast, 1 - inside[case.massless], case.rate, case.bulk))

    problem = evodg.Problem(
        M0=forms.operator(equation.M0, unit=T),
        M1=_switched(case.switch, forms, equation, inside),
        A=forms.operator(equation.A | {"wall": case.penalty}),
        memory=_memory(case.memory, forms, equation, inside),
        F=_load(case, forms, inside),
        sources=[_source(spot, forms, cells) for spot in case.sources],
        time=forms.time,
        bcs=[_dirichlet(case, forms, 2 if family.clamped else 1), *_pins(case.pins, forms, cells)],
        initial=_initial(case, forms, sharpness=min(900, 10 * cells[0] ** 2)),
    )
    return Setup(problem, T * np.array(case.times), {"q": case.q, "rho": case.rho / T})


def _passive(equation, index, factor):
    name = list(equation.passive)[index % len(equation.passive)]
    return {name: factor * equation.passive[name]}


def _switched(switch, forms, equation, inside):
    if switch is None:
        return None
    weights = {"wall": 1} if switch.place == "wall" else _passive(equation, 0, inside[switch.place])
    moment = {"off": "before", "on": "after", "smooth": "swing"}[switch.course]
    return forms.operator(weights, course=forms.course(at=switch.time, **{moment: switch.strength}))


def _memory(terms, forms, equation, inside):
    T, memory = forms.units.time, []
    for term in terms:
        weights = _passive(equation, term.block, term.strength * inside[term.region])
        form = forms.operator(weights, unit=1 if term.derivative else 1 / T)
        memory.append(evodg.Memory(term.kernel(T), form, term.derivative))
    if equation.elastic:
        relaxation = evodg.kernels.Prony([0.3], [0.2 * T], constant=0.7)
        memory.append(evodg.Memory(relaxation, forms.operator(equation.elastic, unit=1 / T)))
    return memory


def _load(case, forms, inside):
    source, wall = "source" in case.drives, "wall" in case.drives
    if not (source or wall):
        return None
    course = forms.course(before=0.5, after=0.2, at=0.5, swing=1.0)
    return forms.load(source * inside["near"], wall * case.penalty, course)


def _dirichlet(case, forms, sides):
    def on_sides(x):
        return (np.abs(x[:sides]) < 1e-9 * case.units.length).any(axis=0)

    value = forms.boundary_value() if "boundary" in case.drives else None
    return evodg.Dirichlet(spaces.fields(forms.space)[forms.held], on_sides, value)


def _point(spot, forms, cells):
    cubes = np.array(spot.place[: len(cells)]) * cells
    cubes[: spot.snapped] = np.round(cubes[: spot.snapped])
    return cubes * forms.units.length / cells[0]


def _source(spot, forms, cells):
    """As strong as a load of about 1 on a tenth of the box."""
    field = spot.field % len(forms.shapes)
    size = 0.1 * forms.units.equations[field] * np.prod(forms.extent())
    course = forms.course(before=0.3, after=-0.4, at=0.5, swing=1.0) if spot.moving else 1.0
    amplitude = size * course * forms.direction(field)
    space = spaces.fields(forms.space)[field]
    return evodg.PointSource(space, _point(spot, forms, cells), amplitude)


def _pins(spots, forms, cells):
    """On the fields that have nodes. In 1D, a flux that is held twice may admit no solution."""
    fields = spaces.fields(forms.space)[: 1 if len(cells) == 1 else None]
    maps = [field.ufl_element().map_type for field in fields]
    nodal = [i for i, kind in enumerate(maps) if kind == basix.MapType.identity]
    for spot in spots if nodal else ():
        field = nodal[spot.field % len(nodal)]
        value = forms.signal(swing=0.3 * forms.units.fields[field]) if spot.moving else None
        if spot.moving and forms.shapes[field]:
            value = [value] * forms.shapes[field][0]
        yield evodg.Dirichlet(fields[field], value=value, points=[_point(spot, forms, cells)])


def _initial(case, forms, sharpness):
    """A pulse in the first field, which leaves the far end quiet at first."""
    initial, shape = fem.Function(forms.space), forms.shapes[0]

    def pulse(x):
        height = case.units.fields[0] * np.exp(-sharpness * (x[0] / case.units.length - 0.2) ** 2)
        return np.outer(DIRECTION[: shape[0]], height) if shape else height

    if "pulse" in case.drives:
        spaces.fields(initial)[0].interpolate(pulse)
        initial.x.scatter_forward()
    return initial
