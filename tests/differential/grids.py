"""Time grids from 0 to 1."""

import numpy as np
from differential.coefficients import log_uniform


def uniform(random, steps):
    return np.linspace(0, 1, steps + 1)


def graded(random, steps):
    return uniform(random, steps) ** random.uniform(1.5, 7)


def geometric(random, steps):
    return np.append(0, np.geomspace(log_uniform(random, 1e-10, 1e-2), 1, steps))


def irregular(random, steps):
    ends = np.cumsum([log_uniform(random, 0.01, 1) for _ in range(steps)])
    return np.append(0, ends / ends[-1])


def regraded(random, steps):
    """Equal steps, and from half time growing ones that start very short, as after a jump."""
    early = steps // 2
    late = np.geomspace(log_uniform(random, 1e-8, 1e-2), 1, steps - early)
    return np.append(uniform(random, early), 1 + late) / 2


GRIDS = {grid.__name__: grid for grid in (uniform, graded, geometric, irregular, regraded)}
