"""The cases of the comparison. Each changes one thing from a plain GET, in one or both protocols."""

from dataclasses import dataclass

from ...proxies.setup import Setup
from ...rig import Shape

PROXIES = ("broker", "nginx", "haproxy", "envoy")
# The load generator calling the upstream itself: the baseline for latency.
DIRECT = "direct"


@dataclass(frozen=True)
class Case:
    name: str
    title: str
    setup: Setup
    shape: Shape = "get"
    employers: int = 1
    paced: bool = False

    @property
    def proxies(self) -> list[str]:
        if self.employers > 1:
            return ["broker"]
        # Debian's nginx has no HTTP/2 towards an upstream.
        return [proxy for proxy in PROXIES if (proxy, self.setup.protocol) != ("nginx", "h2")]


CASES = (
    Case("get-h1", "GET, HTTP/1.1", Setup("h1")),
    Case("employers-h1", "GET, 10,000 employers, HTTP/1.1", Setup("h1"), employers=10_000),
    Case("get-h2", "GET, HTTP/2", Setup("h2")),
    Case("employers-h2", "GET, 10,000 employers, HTTP/2", Setup("h2"), employers=10_000),
    Case("graphql-h1", "GraphQL POST, HTTP/1.1", Setup("h1"), "graphql"),
    Case("graphql-h2", "GraphQL POST, HTTP/2", Setup("h2"), "graphql"),
    Case("large-h1", "1 MiB replies, HTTP/1.1", Setup("h1", large_replies=True), "large"),
    Case("large-h2", "1 MiB replies, HTTP/2", Setup("h2", large_replies=True), "large"),
    Case("workers-h1", "GET, 2 workers, HTTP/1.1", Setup("h1", workers=2)),
    Case("log-h1", "GET, access log on, HTTP/1.1", Setup("h1", access_log=True)),
    Case("latency-h1", "GET, HTTP/1.1", Setup("h1"), paced=True),
    Case("latency-h2", "GET, HTTP/2", Setup("h2"), paced=True),
)
