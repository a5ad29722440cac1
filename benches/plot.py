"""Plots the rows that programs.py saves: time over plain against the share of the peak, a line for each job.

python3 benches/plot.py ROWS.csv... > plot.svg
"""

import csv
import math
import sys
from dataclasses import dataclass
from html import escape
from pathlib import Path

WIDTH, LEFT, RIGHT, TOP, BOTTOM = 740, 56, 540, 50, 330
# Runs that gave no time are marked above the axis.
FAILED_Y = 22
LEGEND_STEP = 18
MOST_SHARE, LEAST_SHARE = 110, 40
# Middle tones, which show on white and on black. The background is the viewer's.
INK = "#7d8590"
COLOURS = ["#2f81f7", "#e8710a", "#2da44e", "#e5484d", "#a371f7", "#12a5b0", "#d957a8", "#b08800"]
DASHES = ["none", "6 3", "2 3"]


@dataclass
class Point:
    job: str
    share: float
    ratio: float | None
    """None if no run was right."""


def points_in(file: Path) -> list[Point]:
    with file.open(newline="") as lines:
        return [
            Point(row["job"], float(row["share"]), float(row["over_plain"]) if row["over_plain"] else None)
            for row in csv.DictReader(lines)
        ]


class Axes:
    """They reach further than usual only if a point needs it."""

    def __init__(self, points: list[Point]) -> None:
        shares = [MOST_SHARE, LEAST_SHARE, *(round(point.share) for point in points)]
        self.shares = range(min(shares) // 10 * 10, max(shares) + 10, 10)
        ratios = [1, 5, *(point.ratio for point in points if point.ratio)]
        steps = [digit * 10.0**power for power in range(-3, 7) for digit in (1, 2, 5)]
        # Noise that is a little below 1 fits in the margin.
        least = max(step for step in steps if step <= min(ratios) / 0.85)
        most = min(step for step in steps if step >= max(ratios))
        self.ratios = [step for step in steps if least <= step <= most]

    def x(self, share: float) -> float:
        most, least = self.shares[-1], self.shares[0]
        return round(LEFT + (RIGHT - LEFT) * (most - share) / (most - least), 1)

    def y(self, ratio: float) -> float:
        least, most = self.ratios[0], self.ratios[-1]
        return round(BOTTOM - (BOTTOM - TOP) * math.log(ratio / least) / math.log(most / least), 1)


def text(x: float, y: float, words: str, anchor: str = "middle") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>'


def rule(path: str) -> str:
    return f'<path d="{path}" stroke="{INK}" stroke-opacity=".3"/>'


def cross(x: float, y: float, colour: str) -> str:
    return f'<path d="M{x - 4:.1f} {y - 4}l8 8m0-8l-8 8" stroke="{colour}" stroke-width="2"/>'


def grid(axes: Axes) -> list[str]:
    parts = [text((LEFT + RIGHT) / 2, BOTTOM + 50, "memory, as a share of the plain peak")]
    parts.append(f'<g transform="rotate(-90)">{text(-(TOP + BOTTOM) / 2, 14, "time over plain")}</g>')
    for share in axes.shares:
        parts.append(rule(f"M{axes.x(share)} {TOP}V{BOTTOM}"))
        parts.append(text(axes.x(share), BOTTOM + 30, f"{share}%"))
    for ratio in axes.ratios:
        parts.append(rule(f"M{LEFT} {axes.y(ratio)}H{RIGHT}"))
        parts.append(text(LEFT - 6, axes.y(ratio) + 4, f"{ratio:g}", "end"))
    return parts


def series(index: int, points: list[Point], failed: list[Point], axes: Axes) -> list[str]:
    """One job's line, marks and entry in the legend. `failed` has those of all jobs."""
    colour = COLOURS[index % len(COLOURS)]
    dashes = DASHES[index // len(COLOURS) % len(DASHES)]
    stroke = f'fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}"'
    places = [(axes.x(point.share), axes.y(point.ratio)) for point in points if point.ratio]
    corners = " ".join(f"{x},{y}" for x, y in places)
    parts = [f'<polyline points="{corners}" {stroke}/>']
    parts += [f'<circle cx="{x}" cy="{y}" r="3" fill="{colour}"/>' for x, y in places]
    for point in [point for point in points if not point.ratio]:
        # Crosses at one share stand side by side.
        beside = [other for other in failed if round(other.share) == round(point.share)]
        x = round(axes.x(point.share) + 11 * (beside.index(point) - (len(beside) - 1) / 2), 1)
        parts.append(cross(x, FAILED_Y, colour))
        if before := [place for place in places if place[0] < axes.x(point.share)]:
            path = f"M{before[-1][0]} {before[-1][1]}L{x} {FAILED_Y}"
            parts.append(f'<path d="{path}" stroke="{colour}" stroke-dasharray="1 4"/>')
    y = TOP + LEGEND_STEP * index
    parts.append(f'<path d="M{RIGHT + 20} {y}h22" {stroke}/>')
    parts.append(text(RIGHT + 48, y + 4, points[0].job[:18], "start"))
    return parts


def svg(points: list[Point]) -> str:
    axes = Axes(points)
    jobs = list(dict.fromkeys(point.job for point in points))
    ordered = sorted(points, key=lambda point: -point.share)
    failed = [point for point in points if not point.ratio]
    height = max(BOTTOM + 60, TOP + LEGEND_STEP * len(jobs))
    size = f'width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}"'
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12" fill="{INK}">'
    ]
    parts.append("<title>Time over plain, by share of the plain peak</title>")
    parts += grid(axes)
    for index, job in enumerate(jobs):
        parts += series(index, [point for point in ordered if point.job == job], failed, axes)
    if failed:
        parts.append(cross(RIGHT + 31, FAILED_Y, INK))
        parts.append(text(RIGHT + 48, FAILED_Y + 4, "unfinished or failed", "start"))
    return "\n".join([*parts, "</svg>\n"])


if __name__ == "__main__":
    files = [Path(word) for word in sys.argv[1:]]
    if not files or not all(map(Path.is_file, files)):
        raise SystemExit(__doc__)
    print(svg([point for file in files for point in points_in(file)]), end="")
