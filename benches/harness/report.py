"""Turns a benchmark's results into Markdown and JSON, with the machine that they came from."""

import json
import platform
import shlex
import sys
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path
from statistics import median

from .lab import Lab


@dataclass(frozen=True)
class Target:
    """A figure with an upper limit. It is None when the run could not give it."""

    name: str
    value: float | None
    limit: float
    unit: str = "×"

    def row(self) -> list[str]:
        limit = f"{self.limit:g} {self.unit}"
        if self.value is None:
            return [self.name, "", limit, "not measured"]
        verdict = "met" if self.value <= self.limit else "**missed**"
        return [self.name, f"{round(self.value, 3):g} {self.unit}", limit, verdict]


@dataclass(frozen=True)
class Report:
    title: str
    targets: list[Target]
    sections: list[str]
    raw: object
    chart: str | None = None


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines: list[Sequence[object]] = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def spread(values: Sequence[float], digits: int = 1) -> str:
    """The median, with the lowest and the highest value."""
    middle, low, high = (f"{value:,.{digits}f}" for value in (median(values), min(values), max(values)))
    return middle if len(values) == 1 else f"{middle} ({low} to {high})"


def write(report: Report, lab: Lab, out: Path, name: str) -> str:
    context = {
        "Command": shlex.join(["benches/run", *sys.argv[1:]]),
        "Date": f"{datetime.now(UTC):%Y-%m-%d}",
        "Machine": f"{_processor()}, {len(lab.cores)} cores, Linux {platform.release()}",
        "Versions": ", ".join(f"{tool} {version}" for tool, version in lab.versions.items()),
    }
    parts = [
        f"# {report.title}",
        "\n".join(f"- {key}: {value}" for key, value in context.items()),
        table(["Target", "Measured", "At most", "Result"], map(Target.row, report.targets)),
        *report.sections,
    ]
    if report.chart:
        (out / f"{name}.svg").write_text(report.chart)
        parts.append(f"![{report.title}]({name}.svg)")
    markdown = "\n\n".join(parts)
    (out / f"{name}.md").write_text(markdown + "\n")
    raw = {"context": context, "targets": list(map(asdict, report.targets)), "results": report.raw}
    (out / f"{name}.json").write_text(json.dumps(raw, indent=1) + "\n")
    return markdown


def _processor() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())
