"""Watches the broker's memory over a long run at full load, with tokens refreshing."""

import argparse
import json
import time
from statistics import median

from .. import rig, usage
from ..lab import Lab
from ..options import number
from ..process import BenchError, progress, running
from ..proxies import broker
from ..proxies.setup import Setup
from ..report import Report, Target, spread, table

EMPLOYERS, GRANTS = 1000, 100
PARTS, READINGS_PER_PART = 10, 12


def add_options(parser: argparse.ArgumentParser) -> None:
    number(parser, "--seconds", 600.0, "length of the run")
    number(parser, "--lifetime", 60, "seconds that a token lasts")


def run(lab: Lab, options: argparse.Namespace) -> Report:
    setup, step = Setup(), options.seconds / PARTS
    parts: list[list[float]] = []
    with (
        rig.upstream(lab, options.lifetime) as upstream,
        broker.start(lab, upstream, broker.Store.empty(lab), setup) as proxy,
    ):
        proxy.import_grants(GRANTS)
        load = rig.Load(proxy.port, setup.protocol, "graphql", EMPLOYERS, GRANTS)
        load.run(lab)
        before = upstream.count("exchanges")
        with running(load.command(lab, options.seconds), lab.folder("load") / "load.log") as child:
            while len(parts) < PARTS and not child.popen.poll():
                parts.append(_watch(proxy.child.pid, step))
                progress(f"{len(parts) * step:.0f} s: {median(parts[-1]):.1f} MiB")
            if child.popen.wait():
                raise BenchError("the load stopped")
        requests = json.loads(child.log.read_text())["requests"]
        refreshes = upstream.count("exchanges") - before
    if not refreshes:
        raise BenchError("no token was refreshed: --seconds must cover --lifetime")

    # The first fifth is left out: pools and the allocator are still filling then.
    target = Target("RSS in the last tenth against the third", median(parts[-1]) / median(parts[2]), 1.05)
    rows = ([f"{(index + 1) * step:g}", spread(part)] for index, part in enumerate(parts))
    sections = [table(["Until second", "RSS, MiB"], rows), f"{requests:,} requests, {refreshes:,} refreshes."]
    raw = {"seconds_per_part": step, "rss_mib": parts, "requests": requests, "refreshes": refreshes}
    return Report("Memory over a soak", [target], sections, raw)


def _watch(pid: int, seconds: float) -> list[float]:
    readings = []
    for _ in range(READINGS_PER_PART):
        readings.append(usage.rss_mib(pid))
        time.sleep(seconds / READINGS_PER_PART)
    return readings
