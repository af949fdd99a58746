"""Takes one sample: starts a fresh proxy, warms it, and measures it under one case's load."""

import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from ... import rig, usage
from ...lab import Lab
from ...process import BenchError, Child
from ...proxies import broker, peers
from .cases import DIRECT, Case

Sample = dict[str, float]
WARM_UP_SECONDS = 0.3


@dataclass(frozen=True)
class Bench:
    lab: Lab
    upstream: rig.Upstream
    seconds: float
    # By number of grants. Kept between samples, so that each token is exchanged only once.
    stores: dict[int, broker.Store] = field(default_factory=dict)

    def measure(self, case: Case, proxy: str) -> Sample:
        if proxy == DIRECT:
            return self._latency(rig.Load(self.upstream.plain, "h1", case.shape, token=rig.identity().token))
        with self._started(case, proxy) as (child, port):
            grants = rig.grants_for(case.employers)
            load = rig.Load(port, case.setup.protocol, case.shape, case.employers, grants)
            requests = load.run(self.lab)["requests"] + load.run(self.lab, WARM_UP_SECONDS)["requests"]
            exchanges = self.upstream.count("exchanges")
            sample = self._latency(load) if case.paced else self._cost(case, load, child)
            if self.upstream.count("exchanges") != exchanges:
                raise BenchError("tokens were exchanged during a measurement of the warm path")
        if case.setup.access_log:
            sample["logged"] = _log_lines(child.log.parent) / (requests + sample["requests"])
        shutil.rmtree(child.log.parent)
        return sample

    @contextmanager
    def _started(self, case: Case, proxy: str) -> Iterator[tuple[Child, int]]:
        if proxy != "broker":
            with peers.start(self.lab, proxy, self.upstream, case.setup) as peer:
                yield peer
            return
        grants = rig.grants_for(case.employers)
        if grants not in self.stores:
            self.stores[grants] = broker.Store.empty(self.lab)
            with broker.start(self.lab, self.upstream, self.stores[grants], case.setup) as first:
                first.import_grants(grants)
                rig.Load(first.port, case.setup.protocol, "get", case.employers, grants).run(self.lab)
        with broker.start(self.lab, self.upstream, self.stores[grants], case.setup) as started:
            yield started.child, started.port

    def _latency(self, load: rig.Load) -> Sample:
        return load.run(self.lab, self.seconds * 3, rig.RATE)

    def _cost(self, case: Case, load: rig.Load, child: Child) -> Sample:
        pids = usage.tree(child.pid)

        def counters() -> Sample:
            return {
                "handshakes": self.upstream.count("handshakes"),
                "clock": time.perf_counter(),
                "cpu": usage.cpu_seconds(pids),
                "upstream_cpu": usage.cpu_seconds([self.upstream.pid]),
                "proxy_idle": usage.idle_seconds(self.lab.proxy_cores(case.setup.workers)),
                "load_idle": usage.idle_seconds(self.lab.load_cores),
            }

        before = counters()
        result = load.run(self.lab, self.seconds)
        used = {name: value - before[name] for name, value in counters().items()}
        return {
            "requests": result["requests"],
            "rate": result["requests"] / result["seconds"],
            "cpu_us": used["cpu"] / result["requests"] * 1e6,
            "upstream_cpu_us": used["upstream_cpu"] / result["requests"] * 1e6,
            "peak_rss_mib": sum(map(usage.peak_rss_mib, pids)),
            "pss_mib": sum(map(usage.pss_mib, pids)),
            "proxy_busy": 1 - used["proxy_idle"] / used["clock"],
            "load_busy": 1 - used["load_idle"] / used["clock"],
            "handshakes": used["handshakes"],
        }


def _log_lines(folder: Path) -> int:
    return sum(log.read_bytes().count(b"\n") for log in folder.glob("*.log"))
