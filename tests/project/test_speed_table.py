"""The command that measures the speed table: what it writes, and which package it runs."""

import subprocess
import sys

import pytest
import torch

from benchmarks import __main__ as command
from benchmarks import processes, release, rows

CHECK = "import otfs_torch, benchmarks.processes as p; p.check_imports(); print(1)"


def test_a_missed_target_reaches_the_terminal_and_not_the_page(tmp_path, monkeypatch, capsys):
    page = tmp_path / "speed.md"
    page.write_text("before\n<!-- speed table -->\nold\n<!-- end of speed table -->\nafter\n")
    monkeypatch.setattr(command, "_PAGE", page)
    monkeypatch.setattr(sys, "argv", ["benchmarks", "--write"])
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)

    class EmptyJobs:
        def __getattr__(self, name):
            return lambda *_: ()

    for name in ("arithmetic", "cores", "first_call", "launches", "peers", "release", "scaling"):
        monkeypatch.setattr(command, name, EmptyJobs())
    for name in ("antennas", "waveforms"):
        monkeypatch.setattr(command, name, EmptyJobs())
    command.peers.tdl = lambda: rows.faster_by(7, "Slow", 1, "peer", 2)
    command.peers.lmmse = lambda: rows.faster_by(7, "Fast", 1, "peer", 8)
    command.main()
    slow = "| Slow | 1 s | peer, 2 s | 2.00× as fast |"
    missed = [line for line in capsys.readouterr().out.splitlines() if line.startswith("Missed")]
    assert missed == [f"Missed ≥ 7×: {slow}"]
    written = page.read_text(encoding="utf-8")
    assert written.endswith(f"{slow}\n<!-- end of speed table -->\nafter\n")
    assert "≥" not in written


@pytest.mark.parametrize("job", [release.speed, release.growth, release.importing])
def test_without_git_the_rows_say_so(job, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert {row.result for row in job()} == {"not measured: git is not installed"}


def test_without_the_commit_the_rows_say_so(monkeypatch):
    monkeypatch.setattr(release, "COMMIT", "no-such-commit")
    found = [row.result for row in release.slot_memory()]
    assert len(found) == 2
    assert all(result.startswith("not measured: git ") for result in found)


def test_a_process_runs_its_folders_package_or_fails(tmp_path):
    ours, other = tmp_path / "ours", tmp_path / "other"
    (other / "otfs_torch").mkdir(parents=True)
    (other / "otfs_torch" / "__init__.py").touch()
    ours.mkdir()
    for root in (ours, other):
        (root / "benchmarks").symlink_to(processes.CHECKOUT / "benchmarks")
    assert processes.run(other, "-c", CHECK) == 1
    with pytest.raises(subprocess.CalledProcessError):
        processes.run(ours, "-c", f"import sys; sys.path.insert(0, {str(other)!r}); {CHECK}")
