"""Starts child processes, waits for them to be ready, and stops them."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

Command = Sequence[str | Path]
# No setting and no HTTPS_PROXY of the user's may point a child away from loopback.
ENVIRONMENT = {"PATH": os.environ["PATH"]}


class BenchError(Exception):
    """A fault that makes the figures worthless."""


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def output(command: Command) -> str:
    """Runs a command to its end and gives all that it printed."""
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=ENVIRONMENT, check=False
    )
    if done.returncode:
        raise BenchError(
            f"{' '.join(Path(word).name for word in command[:6])} … failed:\n{done.stdout.strip()}"
        )
    return done.stdout.strip()


def pinned(cores: Sequence[int], command: Command) -> Command:
    return ["taskset", "-c", ",".join(map(str, cores)), *command]


@dataclass(frozen=True)
class Child:
    popen: subprocess.Popen[bytes]
    log: Path
    started: float

    @property
    def pid(self) -> int:
        return self.popen.pid

    def wait_until(self, ready: Callable[[], object], patience: float = 60) -> float:
        """Polls until `ready` is true, and gives the seconds since the child was started."""
        while True:
            with suppress(OSError):
                if ready():
                    return time.perf_counter() - self.started
            if self.popen.poll() is not None or time.perf_counter() - self.started > patience:
                raise BenchError("a server did not become ready")
            time.sleep(0.001)

    def last_words(self) -> str:
        with self.log.open("rb") as log:
            log.seek(max(0, self.log.stat().st_size - 1500))
            return log.read().decode(errors="replace").strip()


@contextmanager
def running(command: Command, log: Path, stop: signal.Signals = signal.SIGTERM) -> Iterator[Child]:
    """Runs a server with its output in `log`. A failure meanwhile is reported with the end of that log."""
    with log.open("wb") as sink:
        started = time.perf_counter()
        popen = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=sink, stderr=sink, env=ENVIRONMENT, process_group=0
        )
    child = Child(popen, log, started)
    with popen:
        try:
            yield child
        except (BenchError, OSError) as error:
            status = "" if popen.poll() is None else f" (exit status {popen.returncode})"
            raise BenchError(f"{error}\n--- {log.name}{status}\n{child.last_words()}") from error
        finally:
            popen.send_signal(stop)
            try:
                popen.wait(15)
            except subprocess.TimeoutExpired:
                os.killpg(popen.pid, signal.SIGKILL)
