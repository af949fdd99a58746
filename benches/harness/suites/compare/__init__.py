"""Compares the broker with nginx, HAProxy and Envoy: CPU, memory and added latency."""

import argparse
from fnmatch import fnmatch

from ... import rig
from ...lab import Lab
from ...options import number
from ...process import BenchError, progress
from ...proxies import broker, peers
from ...report import Report
from . import summary
from .cases import CASES, DIRECT, PROXIES, Case
from .measure import Bench


def add_options(parser: argparse.ArgumentParser) -> None:
    names = ", ".join(case.name for case in CASES)
    parser.add_argument("--case", nargs="+", type=_matching, help=f"names or patterns, of: {names}")
    parser.add_argument("--proxy", nargs="+", choices=PROXIES, default=PROXIES, help="(default: all)")
    number(parser, "--rounds", 9, "times to measure each")
    number(parser, "--seconds", 1.0, "length of one measurement; latency takes 3 times this")


def run(lab: Lab, options: argparse.Namespace) -> Report:
    plan = {
        case: chosen
        for case in CASES
        if not options.case or any(case in matches for matches in options.case)
        if (chosen := [proxy for proxy in case.proxies if proxy in options.proxy])
    }
    if not plan:
        raise BenchError("none of these cases runs any of these proxies")
    for proxy in dict.fromkeys(proxy for chosen in plan.values() for proxy in chosen):
        if proxy == "broker":
            broker.prepare(lab)
        else:
            peers.prepare(lab, proxy)

    results = summary.Results()
    with rig.upstream(lab) as upstream:
        rig.prove_reply_check(lab, upstream)
        bench = Bench(lab, upstream, options.seconds)
        for turn in range(options.rounds):
            for case, chosen in plan.items():
                order = [*chosen, DIRECT] if case.paced else chosen
                shift = turn % len(order)
                for proxy in order[shift:] + order[:shift]:
                    sample = bench.measure(case, proxy)
                    results.add(case, proxy, sample)
                    figure = f"p99 {sample['p99_us']:.0f}" if case.paced else f"CPU {sample['cpu_us']:.1f}"
                    progress(f"round {turn + 1}/{options.rounds}  {case.name:13} {proxy:8} {figure} µs")
    return summary.report(results)


def _matching(pattern: str) -> list[Case]:
    matches = [case for case in CASES if fnmatch(case.name, pattern)]
    if not matches:
        raise argparse.ArgumentTypeError(f"no case matches {pattern}")
    return matches
