import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402
import turns  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

import evodg  # noqa: E402, F401  (starts MPI before any test imports DOLFINx)

pytest_plugins = ["meshes.gmsh_fixtures"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_protocol():
    with turns.shared():
        return (yield)
