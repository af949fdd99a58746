"""Measures latency while tokens refresh through a slow token endpoint, against a quiet broker."""

import argparse
from statistics import median

from .. import rig
from ..lab import Lab
from ..options import number
from ..process import BenchError, progress
from ..proxies import broker
from ..proxies.setup import Setup
from ..report import Report, Target, spread, table

DELAY_MS = 200
QUIET_LIFETIME = 86400
EMPLOYERS, GRANTS = 100, 50


def add_options(parser: argparse.ArgumentParser) -> None:
    number(parser, "--rounds", 3, "times to measure each")
    number(parser, "--seconds", 40.0, "length of one measurement")
    number(parser, "--lifetime", 20, "seconds that a token lasts while refreshing")


def run(lab: Lab, options: argparse.Namespace) -> Report:
    if options.seconds < options.lifetime:
        raise BenchError("--seconds must cover --lifetime, or no token has to refresh")
    lifetimes = {"quiet": QUIET_LIFETIME, "refreshing": options.lifetime}
    samples: dict[str, list[dict[str, float]]] = {mode: [] for mode in lifetimes}
    for turn in range(options.rounds):
        for mode in sorted(lifetimes, reverse=turn % 2 == 1):
            sample = _measure(lab, lifetimes[mode], options.seconds)
            progress(f"round {turn + 1}/{options.rounds}  {mode:10} p99 {sample['p99_us']:.0f} µs")
            if (sample["exchanges"] > 0) != (mode == "refreshing"):
                raise BenchError(f"the {mode} broker made {sample['exchanges']} exchanges")
            samples[mode].append(sample)

    def values(mode: str, measure: str) -> list[float]:
        return [sample[measure] for sample in samples[mode]]

    ratio = median(values("refreshing", "p99_us")) / median(values("quiet", "p99_us"))
    targets = [
        Target("p99 while refreshing against quiet", ratio, 1.1),
        Target("Warm calls that missed the cache", sum(values("refreshing", "misses")), 0, "calls"),
    ]
    measures = ("p50_us", "p99_us", "max_us", "exchanges", "misses")
    rows = ([mode, *(spread(values(mode, measure), 0) for measure in measures)] for mode in samples)
    figures = table(["Broker", "p50, µs", "p99, µs", "Slowest, µs", "Exchanges", "Cache misses"], rows)
    return Report(
        f"Latency at {rig.RATE:,} requests a second while tokens refresh", targets, [figures], samples
    )


def _measure(lab: Lab, lifetime: int, seconds: float) -> dict[str, float]:
    setup = Setup()
    with (
        rig.upstream(lab, lifetime, DELAY_MS) as upstream,
        broker.start(lab, upstream, broker.Store.empty(lab), setup) as proxy,
    ):
        proxy.import_grants(GRANTS)
        load = rig.Load(proxy.port, setup.protocol, employers=EMPLOYERS, grants=GRANTS)
        load.run(lab)
        misses, exchanges = proxy.cache_misses(), upstream.count("exchanges")
        if not misses:
            raise BenchError("the cold calls were not counted as cache misses, so that count proves nothing")
        return load.run(lab, seconds, rig.RATE) | {
            "misses": proxy.cache_misses() - misses,
            "exchanges": upstream.count("exchanges") - exchanges,
        }
