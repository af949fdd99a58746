"""Runs a throwaway PostgreSQL on loopback."""

import os
import secrets
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from . import loopback, tools
from .lab import Lab
from .process import Command, output, pinned, running


@contextmanager
def database(lab: Lab) -> Iterator[str]:
    """Gives the URL of an empty database, in a server of its own on the load's core."""
    programs = tools.postgres()
    lab.versions["postgresql"] = output([programs / "postgres", "--version"]).split()[2]
    (port,) = loopback.free_ports(1)
    password = secrets.token_hex(16)
    # PostgreSQL refuses to run as root, and its own user may have no way into the scratch folder.
    with tempfile.TemporaryDirectory(prefix="bench-postgres-", dir="/var/tmp") as name:
        folder = Path(name)
        (folder / "password").write_text(password)
        user: Command = ["env", "-C", folder]
        if os.geteuid() == 0:
            for path in (folder, folder / "password"):
                shutil.chown(path, "postgres")
            user = [*user, "setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"]
        access = ["--username=bench", "--auth=scram-sha-256", "--pwfile=password"]
        output([*user, programs / "initdb", "-D", "data", "--no-sync", "--no-locale", "-EUTF8", *access])
        address = ["-h", loopback.HOST, "-p", str(port)]
        server: Command = [*user, programs / "postgres", "-D", "data", "-k", "", *address]
        probe: Command = [programs / "pg_isready", "--quiet", *address]
        log = lab.folder("postgres") / "postgres.log"
        with running(pinned(lab.load_cores, server), log, stop=signal.SIGINT) as child:
            child.wait_until(lambda: subprocess.run(probe, check=False).returncode == 0)
            yield f"postgres://bench:{password}@{loopback.HOST}:{port}/postgres?sslmode=disable"
