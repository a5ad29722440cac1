"""Measures `pagetide run --memory` against another pager, on the same jobs at the same shares of their plain peak.

    python3 benches/yardsticks.py naive PAGETIDE JOB...    time, against benches/yardsticks/naive.c
    python3 benches/yardsticks.py zswap PAGETIDE JOB...    bytes loaded, against the kernel's zswap in a guest

Jobs are as for programs.py. The naive pager needs root and liblz4-dev, and jobs of one process with one thread.
The guest needs Debian 12's package lists, qemu-system-x86, busybox-static, cpio, kmod and e2fsprogs.
It is about ten times slower than this machine, so give it jobs of a second or less. pagetide runs on this machine.
The figures are medians. The exit status is 1 if a plain run or one of pagetide's was not right.
"""

import argparse
import contextlib
import json
import os
import re
import signal
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Protocol

import guest
from container import SAMPLE_PERIOD, Run
from native import PAGE, Paged, Sampler, execute
from programs import MIB, Job, jobs_of, positive, positives, totals, verdict

# A job in the guest gets this many deadlines.
GUEST_SLOWNESS = 10
ROW = "{:<16} {:>8} {:>7} {:>5}  {:<8} {:>10} {:>9} {:>10}  {}"
HEADINGS = ["job", "peak MiB", "plain s", "share", "pager", "over plain", "faults", "loaded MiB", ""]


def held_by(process: int) -> int:
    status = Path(f"/proc/{process}/status").read_text()
    return 1024 * sum(map(int, re.findall(r"Rss(?:Anon|Shmem):\s+(\d+)", status)))


class Yardstick(Protocol):
    name: str
    has_fair_times: bool

    def survey(self, job: Job) -> Run:
        """A plain run that finds the peak, and the output that its paged runs must have."""

    def paged(self, job: Job, limit: int) -> Paged: ...


@dataclass
class Naive:
    library: Path
    deadline: float
    name: str = "naive"
    has_fair_times: bool = True

    def survey(self, job: Job) -> Run:
        # A job that it cannot run even with no limit is not worth measuring.
        trial = self.paged(job, sys.maxsize).run
        return (
            trial
            if trial.status != 0
            else execute(job.command, self.deadline, Sampler(held_by, SAMPLE_PERIOD))
        )

    def paged(self, job: Job, limit: int) -> Paged:
        settings = [f"LD_PRELOAD={self.library}", f"NAIVE_LIMIT={limit}", f"NAIVE_PARENT={os.getpid()}"]
        run = execute(["env", *settings, *job.command], self.deadline)
        found = re.search(r"naive: (\d+) misses", run.errors)
        # It has refused one of the job's processes, or was never loaded.
        if run.status == 0 and (not found or run.errors.count("naive: ") > 1):
            run.status = 125
        misses = int(found[1]) if found else 0
        return Paged(run, misses, misses * PAGE)


@contextlib.contextmanager
def built_naive() -> Iterator[Path]:
    source = Path(__file__).with_name("yardsticks") / "naive.c"
    with tempfile.TemporaryDirectory() as directory:
        library = Path(directory, "naive.so")
        # Symbols are bound at once, as looking one up in the handler could fault.
        flags = ["-O2", "-Wall", "-Wextra", "-shared", "-fPIC", "-pthread", "-Wl,-z,now"]
        guest.output_of("cc", *flags, "-o", library, source, "-llz4")
        yield library


@dataclass
class Zswap:
    machine: guest.Guest
    deadline: float
    name: str = "zswap"
    has_fair_times: bool = False

    def survey(self, job: Job) -> Run:
        return self.paged(job, None).run

    def paged(self, job: Job, limit: int | None) -> Paged:
        request = {"command": job.command, "limit": limit, "deadline": self.deadline}
        answer = json.loads(self.machine.ask(json.dumps(request)))
        answer["run"]["output"] = answer["run"]["output"].encode()
        return Paged(Run(**answer["run"]), answer["faults"], answer["loaded"])


def under_pagetide(job: Job, limit: int, args: argparse.Namespace) -> Paged:
    pagetide = [str(args.pagetide), "run", "--memory", str(limit), "--stats", "--"]
    run = execute(["env", "PAGETIDE_DISABLE=signal-faults", *pagetide, *job.command], args.deadline)
    return Paged(run, *totals(run))


def trouble_in(run: Run, expected: bytes) -> str:
    """What went wrong, if anything, in the naive pager's words if it has any."""
    if (word := verdict(run, expected)) == "right":
        return ""
    reason = re.search(r"naive: (\D.*)", run.errors)
    return reason[1] if reason else word


def medians(turns: list[Paged], plain_seconds: float) -> tuple[float, float, float]:
    seconds = median(turn.run.seconds for turn in turns)
    faults = median(turn.faults for turn in turns)
    return seconds / plain_seconds, faults, median(turn.loaded for turn in turns) / MIB


def compare(
    job: Job, first: Run, share: int, yardstick: Yardstick, args: argparse.Namespace
) -> dict[str, str]:
    """Prints the rows of one share, and returns each pager's trouble."""
    limit = first.peak * share // 100 // PAGE * PAGE
    ways = {
        yardstick.name: lambda: yardstick.paged(job, limit),
        "pagetide": lambda: under_pagetide(job, limit, args),
    }
    turns: dict[str, list[Paged]] = {name: [] for name in ways}
    troubles = dict.fromkeys(ways, "")
    plain = []
    for _ in range(args.runs):
        plain.append(execute(job.command, args.deadline))
        # A guest has another processor and locale, so each pager is held to a plain run on its own machine.
        expected = {yardstick.name: first.output, "pagetide": plain[0].output}
        for name in [name for name in ways if not troubles[name]]:
            turns[name].append(ways[name]())
            troubles[name] = trouble_in(turns[name][-1].run, expected[name])
    seconds = median(run.seconds for run in plain)

    def show(name: str, cells: list[str], note: str) -> None:
        if name != "pagetide" and not yardstick.has_fair_times:
            cells[0] = "-"
        sizes = [first.peak // MIB, f"{seconds:.2f}", f"{share}%"]
        print(ROW.format(job.name[:16], *sizes, name, *cells, note).rstrip(), flush=True)

    figures = {name: medians(turns[name], seconds) for name in ways if not troubles[name]}
    for name in ways:
        if name in figures:
            ratio, faults, loaded = figures[name]
            show(name, [f"{ratio:.2f}", f"{faults:.0f}", f"{loaded:.0f}"], "right")
        else:
            show(name, ["-"] * 3, troubles[name])
    if len(figures) == len(ways):
        pairs = zip(figures["pagetide"], figures[yardstick.name], strict=True)
        cells = [f"{ours / theirs:.2f}" if theirs else "-" for ours, theirs in pairs]
        show("ratio", cells, f"pagetide over {yardstick.name}")
    return troubles


def measure(job: Job, yardstick: Yardstick, args: argparse.Namespace) -> bool:
    """Prints the job's rows, and returns whether every run of pagetide's was right."""
    first = yardstick.survey(job)
    if trouble := trouble_in(first, first.output):
        print(
            f"{job.name}: cannot be measured, as a run with no limit gave: {trouble}\n{first.errors}",
            flush=True,
        )
        return False
    is_right = True
    for share in args.shares:
        troubles = compare(job, first, share, yardstick, args)
        is_right = is_right and not troubles["pagetide"]
        # Less memory would only take longer to give no ratio either.
        if any(troubles.values()):
            break
    return is_right


def measure_all(jobs: list[Job], yardstick: Yardstick, args: argparse.Namespace) -> int:
    print(ROW.format(*HEADINGS).rstrip(), flush=True)
    results = [measure(job, yardstick, args) for job in jobs]
    return int(not all(results))


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("yardstick", choices=["naive", "zswap"])
    add("pagetide", type=lambda word: Path(word).resolve())
    add("jobs", nargs="+", metavar="job", help="a program, a directory of them, or [name=]COMMAND")
    add("--shares", type=positives, default="90,75,50", help="in percent (default: %(default)s)")
    add("--runs", type=positive, help="at each share (default: 3 for naive, 1 for zswap)")
    add(
        "--deadline", type=positive, default=60, metavar="SECONDS", help="for each run (default: %(default)s)"
    )
    add("--guest-memory", type=positive, default=2048, metavar="MIB", help="(default: %(default)s)")
    args = parser.parse_intermixed_args()
    if not args.pagetide.is_file():
        parser.error(f"there is no {args.pagetide}; build it with `cargo build --release`")
    args.runs = args.runs or (3 if args.yardstick == "naive" else 1)
    return args


def main() -> int:
    args = arguments()
    # Jobs, the guest and scratch files are removed on the way out.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    jobs = [job for word in args.jobs for job in jobs_of(word)]
    if args.yardstick == "naive":
        with built_naive() as library:
            return measure_all(jobs, Naive(library, args.deadline), args)
    server = Path(__file__).resolve().with_name("zswap.py")
    shown = {Path.cwd(), server.parent, *(job.directory for job in jobs)}
    with guest.booted([sys.executable, str(server)], shown, args.guest_memory) as machine:
        return measure_all(jobs, Zswap(machine, GUEST_SLOWNESS * args.deadline), args)


if __name__ == "__main__":
    sys.exit(main())
