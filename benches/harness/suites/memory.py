"""Measures how much memory each cached token adds."""

import argparse

from .. import rig, usage
from ..lab import Lab
from ..options import number
from ..process import BenchError, progress
from ..proxies import broker
from ..proxies.setup import Setup
from ..report import Report, Target, table


def add_options(parser: argparse.ArgumentParser) -> None:
    number(parser, "--tokens", 100_000, "tokens to cache in the end")


def run(lab: Lab, options: argparse.Namespace) -> Report:
    if options.tokens < 100:
        raise BenchError("--tokens must be at least 100")
    setup, grants = Setup(), rig.grants_for(options.tokens)
    rss: dict[int, float] = {}
    with rig.upstream(lab) as upstream:
        store = broker.Store.empty(lab)
        with broker.start(lab, upstream, store, setup) as proxy:
            progress(f"importing {grants:,} grants")
            proxy.import_grants(grants)
        # A fresh process, so that tokens cannot hide in memory that the imports left free.
        with broker.start(lab, upstream, store, setup) as proxy:
            for percent in (1, 10, 25, 50, 75, 100):
                tokens = options.tokens * percent // 100
                load = rig.Load(proxy.port, setup.protocol, employers=tokens, grants=grants)
                load.run(lab)
                load.run(lab, seconds=1)
                rss[tokens] = usage.rss_mib(proxy.child.pid)
                progress(f"{tokens:,} tokens: {rss[tokens]:.1f} MiB")
            before = proxy.cache_misses()
            load.run(lab)
            uncached = proxy.cache_misses() - before

    first, last = min(rss), max(rss)
    cached = last - uncached
    if cached <= first:
        raise BenchError(f"only {cached:,} of {last:,} tokens stayed in the cache")
    growth = (rss[last] - rss[first]) * 1024 / (cached - first)
    sections = [
        table(["Tokens", "RSS, MiB"], ([f"{tokens:,}", f"{mib:.1f}"] for tokens, mib in rss.items())),
        f"A last pass found {cached:,} of the {last:,} tokens in the cache. Only those count.",
    ]
    target = Target(f"RSS per cached token, from {first:,} to {last:,}", growth, 2, "KiB")
    return Report("Memory per cached token", [target], sections, {"rss_mib": rss, "cached": cached})
