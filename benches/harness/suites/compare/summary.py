"""Sums up the comparison's samples as targets, tables and a chart."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from statistics import median

from ... import chart, rig
from ...report import Report, Target, spread, table
from .cases import CASES, DIRECT, PROXIES, Case
from .measure import Sample


@dataclass(frozen=True)
class Results:
    # By case, then by proxy, in the order of the rounds.
    samples: dict[str, dict[str, list[Sample]]] = field(default_factory=dict)

    def add(self, case: Case, proxy: str, sample: Sample) -> None:
        self.samples.setdefault(case.name, {}).setdefault(proxy, []).append(sample)

    def values(self, case: str, proxy: str, measure: str) -> list[float]:
        return [sample[measure] for sample in self.samples.get(case, {}).get(proxy, [])]

    def added(self, case: str, proxy: str, measure: str) -> list[float]:
        """Each round's latency, less the direct one of the same round."""
        pairs = zip(self.values(case, proxy, measure), self.values(case, DIRECT, measure), strict=False)
        return [through - direct for through, direct in pairs]

    def measured(self, paced: bool) -> list[tuple[Case, str]]:
        cases = (case for case in CASES if case.paced == paced)
        return [
            (case, proxy) for case in cases for proxy in PROXIES if proxy in self.samples.get(case.name, {})
        ]


def report(results: Results) -> Report:
    sections = ["Figures are medians over the rounds, with the lowest and highest in brackets."]
    panels: dict[str, dict[str, list[float]]] = {}
    for case, proxy in results.measured(paced=False):
        panels.setdefault(case.title, {})[proxy] = results.values(case.name, proxy, "cpu_us")
    if panels:
        sections += ["## CPU and memory", _cost_table(results), *_notes(results)]
    if results.measured(paced=True):
        sections += [f"## Latency at {rig.RATE:,} requests a second", _latency_table(results)]
    caption = "CPU per request in µs; less is better. Bars show the median, lines the range of the rounds."
    svg = chart.bars(caption, panels) if panels else None
    return Report("The broker beside other proxies", list(_targets(results)), sections, results.samples, svg)


def _targets(results: Results) -> Iterator[Target]:
    def cpu(case: str, proxy: str = "broker") -> list[float]:
        return results.values(case, proxy, "cpu_us")

    for protocol, peer, limit in (("h1", "nginx", 1.0), ("h1", "envoy", 0.33), ("h2", "haproxy", 1.0)):
        for case in (f"get-{protocol}", f"graphql-{protocol}"):
            yield Target(f"CPU against {peer}, {case}", _ratio(cpu(case), cpu(case, peer)), limit)
    for protocol in ("h1", "h2"):
        ratio = _ratio(cpu(f"employers-{protocol}"), cpu(f"get-{protocol}"))
        yield Target(f"CPU for 10,000 employers against 1, {protocol}", ratio, 1.1)
    added = (results.added("latency-h1", proxy, "p99_us") for proxy in ("broker", "nginx"))
    yield Target("Added p99 against nginx, latency-h1", _ratio(*added), 1.0)
    peaks = [
        median(values)
        for case in ("get-h1", "get-h2", "graphql-h1", "graphql-h2")
        if (values := results.values(case, "broker", "peak_rss_mib"))
    ]
    yield Target("Peak RSS, the highest of the get and graphql cases", max(peaks, default=None), 24, "MiB")


def _ratio(ours: list[float], theirs: list[float]) -> float | None:
    """The median of each round's own ratio, since a shared machine's speed drifts between rounds.

    An added latency at or below zero is noise, and gives no ratio.
    """
    ratios = [one / other for one, other in zip(ours, theirs, strict=False) if min(one, other) > 0]
    return median(ratios) if ratios else None


def _cost_table(results: Results) -> str:
    def row(case: Case, proxy: str) -> list[str]:
        def middle(measure: str) -> float:
            return median(results.values(case.name, proxy, measure))

        return [
            case.name,
            proxy,
            spread(results.values(case.name, proxy, "cpu_us")),
            f"{middle('rate'):,.0f}",
            spread(results.values(case.name, proxy, "peak_rss_mib")),
            f"{middle('pss_mib'):.1f}",
            f"{middle('proxy_busy'):.0%}",
            f"{middle('load_busy'):.0%}",
        ]

    header = ["Case", "Proxy", "CPU per request, µs", "Requests a second", "Peak RSS, MiB", "PSS, MiB"]
    rows = (row(*pair) for pair in results.measured(paced=False))
    return table([*header, "Proxy's core busy", "Load's core busy"], rows)


def _notes(results: Results) -> Iterator[str]:
    yield "Memory is summed over a proxy's processes. RSS counts twice what nginx's share; PSS does not."
    for case, proxy in results.measured(paced=False):
        samples = results.samples[case.name][proxy]
        middle = {measure: median(sample[measure] for sample in samples) for measure in samples[0]}
        if middle["proxy_busy"] < min(0.9, middle["load_busy"]):
            yield f"Caution, {case.name}: the load's core was the busier one, and {proxy} had time to spare."
        if middle["handshakes"] > middle["requests"] / 1000:
            yield f"Caution, {case.name}: {proxy} made {middle['handshakes']:.0f} TLS handshakes once warm."
        if middle.get("logged", 1) < 0.99:
            yield f"Caution, {case.name}: {proxy} logged only {middle['logged']:.0%} of its requests."


def _latency_table(results: Results) -> str:
    rows = (
        [
            case.name,
            proxy,
            *(spread(results.added(case.name, proxy, measure), 0) for measure in ("p50_us", "p99_us")),
            *(spread(results.values(case.name, DIRECT, measure), 0) for measure in ("p50_us", "p99_us")),
        ]
        for case, proxy in results.measured(paced=True)
    )
    return table(
        ["Case", "Proxy", "Added p50, µs", "Added p99, µs", "Direct p50, µs", "Direct p99, µs"], rows
    )
