"""What every benchmark shares: a scratch folder, certificates, and the split of the cores."""

import os
import resource
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from . import tools
from .process import BenchError, output

OPEN_FILES = 16384


@dataclass(frozen=True)
class Lab:
    scratch: Path
    cores: list[int]
    binary: Path | None
    versions: dict[str, str] = field(default_factory=dict)

    @property
    def load_cores(self) -> list[int]:
        """The core of the load generator and the upstream."""
        return self.cores[:1]

    def proxy_cores(self, workers: int = 1) -> list[int]:
        """A core for each worker, as far as there are any beside the load's."""
        return self.cores[1:][-workers:]

    @property
    def ca(self) -> Path:
        return self.scratch / "ca.pem"

    def folder(self, prefix: str) -> Path:
        return Path(tempfile.mkdtemp(prefix=f"{prefix}-", dir=self.scratch))


@contextmanager
def opened(binary: Path | None) -> Iterator[Lab]:
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        raise BenchError("the benchmarks need two cores")
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(OPEN_FILES, hard), hard))
    tools.TARGET.mkdir(exist_ok=True)
    # Not in /tmp, which is often in memory: commits and logs should reach a disk.
    with tempfile.TemporaryDirectory(prefix="bench-scratch-", dir=tools.TARGET) as scratch:
        _make_certificates(Path(scratch))
        yield Lab(Path(scratch), cores, binary and binary.resolve(strict=True))


def _make_certificates(folder: Path) -> None:
    def make(name: str, *more: str | Path) -> None:
        new = ["req", "-x509", "-nodes", "-days", "7", "-config", os.devnull, "-subj", f"/CN=bench {name}"]
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
        files = ["-keyout", f"{folder}/{name}.key", "-out", f"{folder}/{name}.pem"]
        output([tools.debian("openssl"), *new, *key, *files, *more])

    make("ca", "-addext", "basicConstraints=critical,CA:TRUE")
    names = "subjectAltName=DNS:localhost,IP:127.0.0.1"
    make("upstream", "-CA", folder / "ca.pem", "-CAkey", folder / "ca.key", "-addext", names)
