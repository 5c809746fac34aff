"""What a killed writer leaves is removed by the next, and a living writer's scratch is not."""

import errno
import os
import subprocess
import sys

from jaxepi.support import files
from jaxepi.support.files import atomic_path

WRITER = """
import sys
from jaxepi.support.files import atomic_path
with atomic_path(sys.argv[1]) as scratch:
    scratch.write_text("whole")
    print(flush=True)
    input()
"""


def write(path):
    with atomic_path(path) as scratch:
        scratch.write_text("whole")
    return sorted(each.name for each in path.parent.iterdir())


def test_the_next_writer_clears_up_after_a_killed_one_and_spares_a_living_one(tmp_path):
    def writer(name):
        words = [sys.executable, "-c", WRITER, tmp_path / name]
        return subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    with writer("killed.nc") as killed, writer("living.nc") as living:
        killed.stdout.readline(), living.stdout.readline()
        killed.kill(), killed.wait()
        write(tmp_path / "next.csv")
        assert len([*tmp_path.glob(".partial-*.nc")]) == 1
        living.communicate(b"\n")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["living.nc", "next.csv"]


def test_scratch_that_no_lock_speaks_for_goes_when_it_is_old(tmp_path):
    old = [".partial-0a1b2c3d.nc", ".partial-00000000-0a1b2c3d.nc.held", ".partial-notes"]
    for name in (*old, ".partial-4e5f6a7b.nc"):
        (tmp_path / name).touch()
    for name in old:
        os.utime(tmp_path / name, (0, 0))
    assert write(tmp_path / "a.csv") == [".partial-4e5f6a7b.nc", ".partial-notes", "a.csv"]


def test_a_file_system_without_locks_is_written_to(tmp_path, monkeypatch):
    def refuse(file):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(files, "_lock", refuse)
    with atomic_path(tmp_path / "a.csv") as scratch:
        scratch.write_text("whole")
        write(tmp_path / "b.csv")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "b.csv"]
