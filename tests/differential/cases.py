"""The description of a random problem, drawn from a seed."""

from bisect import bisect
from dataclasses import dataclass, replace
from itertools import accumulate
from random import Random
from typing import NamedTuple

from differential.coefficients import Units, draw_units, log_uniform
from differential.families import FAMILIES
from differential.grids import GRIDS
from differential.memory import Term, draw_term


class Size(NamedTuple):
    """A share of the cases, with the ranges that lead it to one path of the solver."""

    share: float
    dimensions: tuple[int, ...]
    unknowns: tuple[int, int]
    steps: tuple[int, int]
    degrees: tuple[int, int]  # in time
    aspect: int  # Narrow boxes keep the reference's factors small.
    shared: bool = False  # The stages share the unknowns among them.


SIZES = {
    "dense": Size(0.15, (1, 2), (200, 256), (4, 24), (0, 4), 2, shared=True),
    "small": Size(0.58, (1, 2, 3), (800, 2000), (4, 9), (0, 4), 3, shared=True),
    "quiet": Size(0.13, (1, 2), (800, 1500), (35, 50), (1, 2), 100),
    "large": Size(0.11, (1, 2, 3), (5500, 6500), (3, 4), (0, 2), 12),
    "long": Size(0.018, (1, 2), (5300, 5600), (68, 70), (2, 2), 200),  # for the fast history
    "krylov": Size(0.012, (3,), (20_700, 21_500), (3, 3), (0, 1), 30),
}
FORCED = ("block", "decoupled", "iterative")
# A pulse meets the memory at t = 0.4, and its implicit tail is below rounding only some 20 steps
# ahead of it. Ending soon after that keeps the steps few.
QUIET_END = 0.55
# Its multiples spread evenly modulo 1, so that any range of seeds has its share of each size.
GOLDEN = (5**0.5 - 1) / 2


class Switch(NamedTuple):
    """A coefficient of the wall, or of a region, that comes or goes with time."""

    place: str
    course: str  # "on", "off" or "smooth"
    strength: float
    time: float


class Spot(NamedTuple):
    """The place of a point source or of a pin."""

    field: int  # modulo the number of fields that can take it
    place: tuple[float, ...]  # in the unit cube
    snapped: int  # So many coordinates are moved to the sides of the mesh's cubes.
    moving: bool  # Otherwise a source is steady, and a pin holds zero.


@dataclass(frozen=True)
class Case:
    """All numbers but `units` are for a box of length 1, and a run of at most 1."""

    seed: int
    ranks: int
    family: str
    size: str
    dim: int
    degree: int
    unknowns: int  # at most
    q: int
    rho: float
    grid: str
    times: tuple[float, ...]
    unit_system: str
    units: Units
    rate: float
    bulk: float
    inclusion: str
    contrast: float
    massless: str  # the region in which M0 vanishes
    penalty: float  # of the wall
    switch: Switch | None
    memory: tuple[Term, ...]
    drives: tuple[str, ...]
    solvers: tuple[str, ...]
    signal: str | None = None  # how each course in time is given: as a "function" or a "spline"
    sources: tuple[Spot, ...] = ()
    pins: tuple[Spot, ...] = ()

    def __str__(self):
        switch = self.switch
        words = [
            f"{self.family} {self.dim}D k={self.degree} q={self.q}",
            self.rho and f"rho={self.rho:g}",
            f"{self.grid}({len(self.times) - 1}) {self.unit_system}-units",
            self.inclusion != "nowhere" and f"{self.inclusion}={self.contrast:.0e}",
            self.bulk > 1 and f"bulk={self.bulk:.0e}",
            self.massless != "nowhere" and f"massless-{self.massless}",
            self.penalty and f"penalty={self.penalty:.0e}",
            switch and f"{switch.place}-{switch.course}={switch.strength:.0e}",
            *self.memory,
            "+".join(self.drives),
            self.signal and f"signal={self.signal}",
            self.sources and f"sources={len(self.sources)}",
            self.pins and f"pins={len(self.pins)}",
        ]
        return " ".join(str(word) for word in words if word)


def draw(seed):
    """The case of this seed. Every tenth is for 2 or 3 ranks.

    Make new draws after the present ones, so that a seed keeps its problem.
    """
    random = Random(seed)
    ranks = {9: 2, 19: 3}.get(seed % 20, 1)
    bounds = list(accumulate(size.share for size in SIZES.values()))
    size = list(SIZES)[bisect(bounds[:-1], seed * GOLDEN % 1)]
    if size == "dense" and ranks > 1:
        size = "small"
    case = _draw_case(random, seed, ranks, size)
    case = replace(case, **_draw_inputs(random))
    if seed % 4 == 1:
        case = replace(case, solvers=(*case.solvers, "reduced"))
    if size == "long":  # A switch would cost the reference an assembly at each of 200 stages.
        return replace(case, switch=None)
    return _quiet_at_first(case) if size == "quiet" else case


def _draw_case(random, seed, ranks, size_name):
    def sometimes(share, value, otherwise):
        return value if random.random() < share else otherwise

    # Families that start from rest feel a load everywhere at once.
    names = [name for name in FAMILIES if size_name != "quiet" or not FAMILIES[name].from_rest]
    family_name = random.choice(names)
    size, family = SIZES[size_name], FAMILIES[family_name]
    dim = random.choice([dim for dim in size.dimensions if dim in family.degrees])
    q = random.randint(*size.degrees)
    # Over many equal steps a solver keeps its factors, and what it has learnt of them.
    grid = random.choice(["uniform"] * (12 if size_name in ("quiet", "long") else 1) + list(GRIDS))
    times = tuple(map(float, GRIDS[grid](random, random.randint(*size.steps))))
    unit_system = random.choice(["plain", "SI", "extreme"])
    inclusion = sometimes(0.4, random.choice(["anchored", "floating"]), "nowhere")
    drives = ["source", "boundary", "wall"] + ["pulse"] * 3 * (not family.from_rest)
    drives = sorted(set(random.choices(drives, k=random.randint(1, 2))))
    massless = sometimes(0.3, random.choice(["far", "floating", "everywhere"]), "nowhere")
    if massless == "everywhere" and drives == ["pulse"]:
        drives.append("source")
    has_bulk = family_name in ("creep", "vibration", "nested-biot")
    terms = random.choices([0, 1, 2, 3], [size_name != "long", 5, 2, 0.5])[0]
    return Case(
        seed=seed,
        ranks=ranks,
        family=family_name,
        size=size_name,
        dim=dim,
        degree=random.choice(family.degrees[dim]),
        unknowns=random.randint(*size.unknowns) // (q + 1 if size.shared else 1),
        q=q,
        rho=sometimes(0.15, log_uniform(random, 0.3, 5), 0.0),
        grid=grid,
        times=times,
        unit_system=unit_system,
        units=draw_units(random, unit_system, family.si),
        rate=log_uniform(random, 1e-3, 3),
        bulk=sometimes(0.5 * has_bulk, log_uniform(random, 10, 1e7), 1.0),
        inclusion=inclusion,
        contrast=log_uniform(random, 10, 1e12) ** random.choice([1, -1]),
        massless=massless,
        penalty=sometimes(1 if "wall" in drives else 0.15, log_uniform(random, 1, 1e20), 0.0),
        switch=sometimes(0.25, _draw_switch(random, times), None),
        memory=tuple(draw_term(random) for _ in range(terms)),
        drives=tuple(drives),
        solvers=sometimes(0.25, ("auto", random.choice(FORCED)), ("auto",)),
    )


def _draw_inputs(random):
    def spot(snapped):
        place = tuple(round(random.random(), 3) for _ in range(3))
        return Spot(random.randrange(6), place, snapped, random.random() < 0.7)

    sources, pins = random.choices([0, 1, 3], [7, 2, 1])[0], random.choices([0, 1, 2], [8, 1, 1])[0]
    return {
        "signal": random.choice([None, None, None, "function", "spline"]),
        "sources": tuple(spot(random.choice([0, 0, 1, 3])) for _ in range(sources)),
        "pins": tuple(spot(3) for _ in range(pins)),
    }


def _quiet_at_first(case):
    """Only a pulse acts, and it has a way to go before it meets the memory."""
    memory = tuple(term._replace(region="far") for term in case.memory)
    massless = "far" if case.massless == "everywhere" else case.massless
    times = tuple(QUIET_END * t for t in case.times)
    switch = case.switch and case.switch._replace(time=QUIET_END * case.switch.time)
    changes = {"memory": memory, "massless": massless, "times": times, "switch": switch}
    pins = tuple(pin._replace(moving=False) for pin in case.pins)
    return replace(case, drives=("pulse",), sources=(), pins=pins, **changes)


def _draw_switch(random, times):
    place = random.choice(["wall", "wall", "far", "anchored"])
    strength = log_uniform(random, 10, 1e16 if place == "wall" else 1e8)
    time = random.choice([times[len(times) // 2], random.uniform(0.2, 0.8)])
    return Switch(place, random.choice(["on", "off", "off", "smooth"]), strength, time)
