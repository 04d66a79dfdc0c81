"""Long runs and many solves leak nothing, and the time loop compiles nothing."""

import gc
import os

import numpy as np
import pytest
import ufl
from ffcx.codegeneration import jit
from small_problems import Scalar, Wave

import evodg
from evodg.runtime.resources import node_memory


def resident_mib():
    gc.collect()
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


def test_thousands_of_steps_need_no_more_memory():
    rod = Scalar(cells=2000)
    problem = evodg.Problem(M1=rod.stiffness(), memory=[rod.caputo(0.5)], initial=lambda x: x[0])
    sizes = []
    for slab in evodg.march(problem, np.linspace(0, 1, 2001)):
        slab(slab.end)
        if slab.index in (200, 1999):
            sizes.append(resident_mib())
    assert sizes[1] - sizes[0] < 8  # The slabs alone would be 55.


def test_nothing_is_compiled_in_the_time_loop(monkeypatch):
    rod, compiled = Scalar(cells=4), []
    for name in ("compile_forms", "compile_expressions"):
        original = getattr(jit, name)
        monkeypatch.setattr(jit, name, lambda *a, f=original, **k: compiled.append(f) or f(*a, **k))
    problem = evodg.Problem(
        M0=rod.mass(),
        M1=rod.time * rod.u * rod.p * ufl.dx,
        F=rod.switch(0.5, 1, 0),
        time=rod.time,
        bcs=evodg.Dirichlet(rod.space, value=ufl.cos(3 * rod.time)),
    )
    slabs = evodg.march(problem, np.linspace(0, 1, 9))
    before = len(compiled)
    assert len(list(slabs)) == 8
    assert len(compiled) == before == 4


def test_hundreds_of_solves_need_no_more_memory():
    wave, sizes = Wave(cells=100), []
    problem = wave.problem(memory=[evodg.Memory(evodg.kernels.PowerLaw(0.5), wave.mass())])
    for count in (20, 200):
        for index in range(count):
            slabs = evodg.march(problem, [0, 1, 2])
            next(slabs) if index % 2 else list(slabs)  # Every second run is abandoned.
        sizes.append(resident_mib())
    assert sizes[1] - sizes[0] < 8


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/job/step", {"job/memory.max": 2**20, "job/step/memory.max": "max"}),
        (
            "5:cpu,cpuacct:/other\n4:memory:/job/step\n0::/",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/job/memory.limit_in_bytes": 2**20,
                "memory/other/memory.limit_in_bytes": 1,
            },
        ),
        ("4:memory:/docker/not-mounted-inside", {"memory/memory.limit_in_bytes": 2**20}),
    ],
    ids=["version 2", "version 1", "version 1 in a container"],
)
def test_the_limit_of_a_control_group_counts(groups, limits, tmp_path):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert node_memory(tmp_path) == 2**20
