"""What a checkpoint counts is on disk before it, and a power cut after it does no harm."""

import os
from pathlib import Path

import numpy as np
from outputs import grids
from small_problems import Scalar

import evodg
from evodg.history.rows import Rows

rod, TIMES = Scalar(4), np.linspace(0, 1, 7)


def solve(folder, times):
    return evodg.solve(
        evodg.Problem(M0=rod.mass(), memory=rod.caputo(0.5), initial=1),
        times,
        output=folder / "run.xdmf",
        probes=evodg.Probes(folder / "run.csv", [0.3]),
        checkpoint=folder / "run.ckpt",
        checkpoint_every=2,
    )


def test_all_files_are_synced_as_they_stand_when_a_checkpoint_takes_its_name(tmp_path, monkeypatch):
    synced, renames, fsync, replace = {}, [], os.fsync, os.replace

    def noting_fsync(descriptor):
        inode = os.fstat(descriptor).st_ino
        files = [file for file in tmp_path.iterdir() if file.stat().st_ino == inode]
        synced[inode] = files[0].read_bytes() if files else len(renames)
        fsync(descriptor)

    def checking_replace(source, target):
        if Path(target).name == "run.ckpt":
            for file in Path(source), *(tmp_path / f"run.{end}" for end in ("xdmf", "h5", "csv")):
                assert synced[file.stat().st_ino] == file.read_bytes(), file
            renames.append(source)
        replace(source, target)

    monkeypatch.setattr(os, "fsync", noting_fsync)
    monkeypatch.setattr(os, "replace", checking_replace)
    solve(tmp_path, TIMES)
    assert synced[tmp_path.stat().st_ino] == len(set(renames)) == 3


def test_records_that_a_power_cut_has_torn_are_dropped(tmp_path):
    solve(tmp_path, TIMES[:5])
    series, rows = tmp_path / "run.xdmf", tmp_path / "run.csv"
    head, tail = series.read_bytes().split(b"\n</Grid>\n</Domain>")
    series.write_bytes(head + b'\n<Grid Name="solution" Gri     \n</Grid>\n</Domain>' + tail)
    rows.write_bytes(rows.read_bytes() + b"0.8\0\0\0\0\0,1\n")
    solve(tmp_path, TIMES)
    assert [t for t, _ in grids(series)] == TIMES.tolist()
    assert np.loadtxt(rows, delimiter=",", skiprows=1)[:, 0].tolist() == TIMES.tolist()


def test_a_history_that_is_read_is_not_copied(tmp_path, monkeypatch):
    shared, restore = [], Rows.restore

    def noting(rows, saved):
        restore(rows, saved)
        shared.append(np.shares_memory(rows.matrix, saved.values))

    solve(tmp_path, TIMES[:5])
    monkeypatch.setattr(Rows, "restore", noting)
    solve(tmp_path, TIMES)
    assert shared == [True]
