import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

# Each worker keeps to its own cores, with the ranks that it starts. A rank that waited for its turn
# beside another worker's test would take a time slice for each reduction.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) % len(cores) :: workers])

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
