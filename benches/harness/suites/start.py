"""Measures the time from starting the broker to its first 200 from /readyz."""

import argparse
from statistics import median

from .. import rig
from ..lab import Lab
from ..options import number
from ..proxies import broker
from ..proxies.setup import Setup
from ..report import Report, Target, spread, table


def add_options(parser: argparse.ArgumentParser) -> None:
    number(parser, "--rounds", 20, "times to measure each")


def run(lab: Lab, options: argparse.Namespace) -> Report:
    first, again = [], []
    with rig.upstream(lab) as upstream:
        for _ in range(options.rounds):
            store = broker.Store.empty(lab)
            with broker.start(lab, upstream, store, Setup()) as proxy:
                first.append(proxy.ready_ms)
                proxy.import_grants(1)
            with broker.start(lab, upstream, store, Setup()) as proxy:
                again.append(proxy.ready_ms)
                # Ready has to mean that a call works.
                rig.Load(proxy.port, Setup().protocol).run(lab)
    times = {"First start, which makes the store": first, "Restart": again}
    targets = [Target(name, median(values), 100, "ms") for name, values in times.items()]
    figures = table(
        ["Start", "Time to ready, ms"], ([name, spread(values)] for name, values in times.items())
    )
    return Report("Start to ready", targets, [figures], times)
