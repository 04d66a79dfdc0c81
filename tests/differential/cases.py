"""The description of a random problem, drawn from a seed."""

from dataclasses import dataclass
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
    largest_q: int
    aspect: int  # Narrow boxes keep the reference's factors small.


SIZES = {
    "dense": Size(0.17, (1, 2), (150, 256), (4, 40), 4, 2),  # unknowns of all stages together
    "small": Size(0.57, (1, 2, 3), (300, 1200), (4, 12), 4, 3),
    "many-steps": Size(0.08, (1, 2), (400, 1500), (30, 60), 2, 10),
    "large": Size(0.13, (1, 2, 3), (5800, 7000), (3, 5), 2, 6),
    "long": Size(0.03, (1, 2), (5400, 6000), (68, 72), 2, 100),  # for the fast history
    "krylov": Size(0.02, (3,), (22_000, 23_000), (3, 3), 1, 12),
}


class Switch(NamedTuple):
    """A coefficient of the wall, or of a region, that comes or goes with time."""

    place: str
    course: str  # "on", "off" or "smooth"
    strength: float
    time: float


@dataclass(frozen=True)
class Case:
    """All numbers but `units` are for a box of length 1, and a run that ends at 1."""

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
        ]
        return " ".join(str(word) for word in words if word)


def draw(seed):
    """The case of this seed. Every tenth is for 2 or 3 ranks.

    Make new draws after the present ones, so that a seed keeps its problem.
    """
    random = Random(seed)

    def sometimes(share, value, otherwise):
        return value if random.random() < share else otherwise

    ranks = {9: 2, 19: 3}.get(seed % 20, 1)
    sizes = [name for name in SIZES if name != "dense" or ranks == 1]
    (size_name,) = random.choices(sizes, [SIZES[name].share for name in sizes])
    size, family_name = SIZES[size_name], random.choice(list(FAMILIES))
    family = FAMILIES[family_name]
    dim = random.choice([dim for dim in size.dimensions if dim in family.degrees])
    q = size.largest_q if size_name == "long" else random.randint(0, size.largest_q)
    grid = random.choice(["uniform"] * (8 if size_name == "long" else 1) + list(GRIDS))
    times = tuple(map(float, GRIDS[grid](random, random.randint(*size.steps))))
    unit_system = random.choice(["plain", "SI", "extreme"])
    inclusion = sometimes(0.4, random.choice(["anchored", "floating"]), "nowhere")
    drives = ["source", "boundary", "wall"] + ["pulse"] * 3 * (not family.from_rest)
    drives = sorted(set(random.choices(drives, k=random.randint(1, 2))))
    massless = sometimes(0.3, random.choice(["far", "floating", "everywhere"]), "nowhere")
    if massless == "everywhere" and drives == ["pulse"]:
        drives.append("source")
    is_solid = family_name in ("creep", "vibration", "nested-biot")
    terms = random.choices([0, 1, 2, 3], [size_name != "long", 5, 3, 1])[0]
    return Case(
        seed=seed,
        ranks=ranks,
        family=family_name,
        size=size_name,
        dim=dim,
        degree=random.choice(family.degrees[dim]),
        unknowns=random.randint(*size.unknowns) // (q + 1 if size_name == "dense" else 1),
        q=q,
        rho=sometimes(0.15, log_uniform(random, 0.3, 5), 0.0),
        grid=grid,
        times=times,
        unit_system=unit_system,
        units=draw_units(random, unit_system, family.si),
        rate=log_uniform(random, 1e-3, 3),
        bulk=sometimes(0.5 * is_solid, log_uniform(random, 10, 1e7), 1.0),
        inclusion=inclusion,
        contrast=log_uniform(random, 10, 1e12) ** random.choice([1, -1]),
        massless=massless,
        penalty=sometimes(1 if "wall" in drives else 0.15, log_uniform(random, 1, 1e20), 0.0),
        switch=sometimes(0.25, _draw_switch(random, times), None),
        memory=tuple(draw_term(random) for _ in range(terms)),
        drives=tuple(drives),
        solvers=sometimes(0.3, ("auto", random.choice(FORCED)), ("auto",)),
    )


FORCED = ("block", "decoupled", "iterative")


def _draw_switch(random, times):
    place = random.choice(["wall", "wall", "far", "anchored"])
    strength = log_uniform(random, 10, 1e16 if place == "wall" else 1e8)
    time = random.choice([times[len(times) // 2], random.uniform(0.2, 0.8)])
    return Switch(place, random.choice(["on", "off", "off", "smooth"]), strength, time)
