"""Drives `benches/rig`: the upstream and the load generator."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cache
from typing import Literal

from . import loopback, tools
from .lab import Lab
from .process import BenchError, Command, output, pinned, running

Protocol = Literal["h1", "h2"]
Shape = Literal["get", "graphql", "large"]
EMPLOYERS_PER_GRANT = 100
RATE = 1000


@dataclass(frozen=True)
class Identity:
    """The first employer, whose token the peers add."""

    client_id: str
    employer: str
    token: str


@cache
def identity() -> Identity:
    return Identity(**json.loads(output([tools.rig(), "identity"])))


def grants_for(employers: int) -> int:
    return -(-employers // EMPLOYERS_PER_GRANT)


@dataclass(frozen=True)
class Upstream:
    pid: int
    tls: int
    plain: int

    def count(self, name: Literal["handshakes", "exchanges"]) -> int:
        return int(json.loads(loopback.call(self.plain, "/counters")[1])[name])


@contextmanager
def upstream(lab: Lab, lifetime: int = 86400, delay_ms: int = 0) -> Iterator[Upstream]:
    files: Command = ["--cert", lab.scratch / "upstream.pem", "--key", lab.scratch / "upstream.key"]
    command: Command = [tools.rig(), "upstream", *files, f"--lifetime={lifetime}", f"--delay={delay_ms}"]
    with running(pinned(lab.load_cores, command), lab.folder("upstream") / "upstream.log") as child:
        child.wait_until(lambda: child.log.read_text().endswith("}\n"))
        yield Upstream(child.pid, **json.loads(child.log.read_text()))


@dataclass(frozen=True)
class Load:
    port: int
    protocol: Protocol
    shape: Shape = "get"
    employers: int = 1
    grants: int = 1
    connections: int = 64
    token: str | None = None

    def command(self, lab: Lab, seconds: float | None = None, rate: int | None = None) -> Command:
        settings = asdict(self) | {"seconds": seconds, "rate": rate}
        flags = [f"--{name}={value}" for name, value in settings.items() if value is not None]
        return pinned(lab.load_cores, [tools.rig(), "load", *flags])

    def run(self, lab: Lab, seconds: float | None = None, rate: int | None = None) -> dict[str, float]:
        """Without `seconds`, calls each employer once. With `rate`, runs open loop and measures latency."""
        return dict(json.loads(output(self.command(lab, seconds, rate))))


def prove_reply_check(lab: Lab, server: Upstream) -> None:
    """Names two employers while sending the token of one, which the load generator has to notice."""
    try:
        Load(server.plain, "h1", employers=2, token=identity().token).run(lab)
    except BenchError as error:
        if f"x-seen: {identity().employer}" not in str(error):
            raise
    else:
        raise BenchError("the load generator accepted a reply that had another employer's token")
