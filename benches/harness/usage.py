"""Reads from Linux what a process tree, or a core, has used."""

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from .process import BenchError


def tree(pid: int) -> list[int]:
    """A process and all its descendants."""
    parents = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            parents[int(stat.parent.name)] = int(stat.read_bytes().rpartition(b")")[2].split()[1])
    members = [pid]
    for member in members:
        members.extend(child for child, parent in parents.items() if parent == member)
    return members


def cpu_seconds(pids: Sequence[int]) -> float:
    """The scheduler's count of run time: that of schedstat, but with the threads that have ended."""
    # The clock id that clock_getcpuclockid(3) gives, which Python does not wrap.
    return sum(time.clock_gettime_ns(~pid << 3 | 2) for pid in pids) / 1e9


def idle_seconds(cores: Sequence[int]) -> float:
    """The mean time that these cores have been idle."""
    rows = {row[0]: row for row in map(str.split, Path("/proc/stat").read_text().splitlines())}
    ticks = sum(int(rows[f"cpu{core}"][4]) + int(rows[f"cpu{core}"][5]) for core in cores)
    return ticks / os.sysconf("SC_CLK_TCK") / len(cores)


def rss_mib(pid: int) -> float:
    return _mib(pid, "smaps_rollup", "Rss:")


def peak_rss_mib(pid: int) -> float:
    return _mib(pid, "status", "VmHWM:")


def pss_mib(pid: int) -> float:
    return _mib(pid, "smaps_rollup", "Pss:")


def reset_peak(pid: int) -> None:
    Path(f"/proc/{pid}/clear_refs").write_text("5")


def _mib(pid: int, file: str, field: str) -> float:
    for line in Path(f"/proc/{pid}/{file}").read_text().splitlines():
        if line.startswith(field):
            return int(line.split()[1]) / 1024
    raise BenchError(f"process {pid} has ended")
