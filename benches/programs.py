"""Runs whole programs in a default Docker container at shares of their plain peak, plain and paged in turns.

    python3 benches/programs.py target/release/pagetide                  the jobs in benches/jobs
    python3 benches/programs.py PAGETIDE my/jobs 'sort -R big | wc -l'   a directory of programs, and a command
    python3 benches/programs.py PAGETIDE --limit 256 --runs 50 --busy 8 ./job
    python3 benches/programs.py PAGETIDE 'small=./job 1000' --csv rows.csv --svg plot.svg

A job must print the same in every run. It can read /usr, /etc, its own directory and the current one, and write in
/tmp and /var/tmp. The figures are medians, and the kills a total. The exit status is 1 if a paged run was killed,
failed, did not finish or printed something else. A job that does not finish is not tried in less memory.
Docker must be on this machine, and /bin a link into /usr.
"""

import argparse
import contextlib
import csv
import os
import re
import shlex
import signal
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from statistics import geometric_mean, median

import plot
from container import Containers, Run, empty_image

MIB = 1 << 20
# Docker refuses a lower limit.
LEAST_LIMIT = 6 * MIB
UNITS = ["B", "KiB", "MiB", "GiB", "TiB"]
ROW = "{:<24} {:>8} {:>8} {:>6} {:>9} {:>10} {:>9} {:>10} {:>5}  {}"
HEADINGS = [
    "job",
    "peak MiB",
    "plain s",
    "share",
    "limit MiB",
    "over plain",
    "faults",
    "loaded MiB",
    "kills",
    "runs",
]


@dataclass
class Job:
    name: str
    command: list[str]
    directory: Path


@dataclass
class Row:
    """One job at one limit. The figures are of the runs that were right, if any was."""

    job: str
    peak_mib: int
    plain_seconds: float
    share: float
    limit_mib: int
    kills: int
    runs: str
    is_right: bool
    over_plain: float | None = None
    faults: int | None = None
    loaded_mib: int | None = None


def command_job(word: str) -> Job:
    # A name starts in lower case, so that `LC_ALL=C sort` stays a command.
    named = re.fullmatch(r"([a-z][\w.-]*)=(.*\S.*)", word, re.DOTALL)
    name, command = named.groups() if named else (word, word)
    program = Path(command.strip().partition(" ")[0])
    directory = program.resolve().parent if os.path.isfile(program) else Path.cwd()
    # Unlike Debian's `sh`, bash becomes a lone command, so that such a job is one process.
    return Job(name, ["bash", "-c", command], directory)


def jobs_of(word: str) -> list[Job]:
    """The programs in a directory, one program, or else a shell's command, which may follow `name=`."""
    if not os.path.exists(word):
        return [command_job(word)]
    path = Path(word).resolve()
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    programs = [file for file in files if file.is_file() and os.access(file, os.X_OK)]
    if not programs:
        raise SystemExit(f"there is no program at {word}; make each job's file executable")
    return [Job(file.name, [str(file)], file.parent) for file in programs]


@contextlib.contextmanager
def busy(count: int) -> Iterator[None]:
    spin = ["sh", "-c", "while kill -0 $PPID; do :; done"]
    spinners = [subprocess.Popen(spin, stderr=subprocess.DEVNULL) for _ in range(count)]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def totals(run: Run) -> tuple[int, float]:
    """The faults and the bytes loaded, by `pagetide run --stats`. It has no such line if nothing was paged."""
    found = re.search(r"pagetide: (\d+) faults in all, and ([\d.]+) (\w+) loaded", run.errors)
    return (int(found[1]), float(found[2]) * 1024 ** UNITS.index(found[3])) if found else (0, 0)


def verdict(run: Run, expected: bytes) -> str:
    if run.kills:
        return "killed"
    if run.status is None:
        return "unfinished"
    if run.status != 0:
        return f"status {run.status}"
    return "right" if run.output == expected else "WRONG OUTPUT"


def row_of(job: Job, limit: int, plain: list[Run], paged: list[Run]) -> Row:
    peak, seconds = plain[0].peak, median(run.seconds for run in plain)
    verdicts = [verdict(run, plain[0].output) for run in paged]
    right = [run for run, word in zip(paged, verdicts, strict=True) if word == "right"]
    row = Row(
        job=job.name,
        peak_mib=peak // MIB,
        plain_seconds=round(seconds, 3),
        share=round(100 * limit / max(peak, 1), 1),
        limit_mib=limit // MIB,
        kills=sum(run.kills for run in paged),
        runs=", ".join(f"{count} {word}" for word, count in Counter(verdicts).items()),
        is_right=len(right) == len(paged),
    )
    if right:
        faults, loaded = (median(column) for column in zip(*map(totals, right), strict=True))
        row.over_plain = round(median(run.seconds for run in right) / max(seconds, 0.001), 3)
        row.faults = round(faults)
        row.loaded_mib = round(loaded / MIB)
    return row


def print_row(row: Row) -> None:
    sizes = [row.peak_mib, f"{row.plain_seconds:.2f}", f"{row.share:.0f}%", row.limit_mib]
    figures = [f"{row.over_plain:.2f}", row.faults, row.loaded_mib] if row.over_plain else ["-"] * 3
    print(ROW.format(row.job[:24], *sizes, *figures, row.kills, row.runs), flush=True)


def measure(job: Job, containers: Containers, args: argparse.Namespace) -> list[Row]:
    """A row for each limit that was tried, from the largest. There is none if a plain run failed."""
    pagetide = [str(args.pagetide), "run", "--stats", *shlex.split(args.flags), "--"]
    plain: list[Run] = []
    paged: list[list[Run]] = [[] for _ in args.limit or args.shares]
    for _ in range(args.runs):
        plain.append(containers.run(job.command, None))
        if (word := verdict(plain[-1], plain[0].output)) != "right":
            print(
                f"{job.name}: cannot be measured, as a plain run gave: {word}\n{plain[-1].errors}", flush=True
            )
            return []
        wanted = [mib * MIB for mib in args.limit] or [plain[0].peak * share // 100 for share in args.shares]
        limits = [max(limit, LEAST_LIMIT) for limit in wanted]
        for limit, runs in zip(limits, paged, strict=True):
            # Each further try would take the whole deadline.
            if runs and runs[0].status is None:
                break
            runs.append(containers.run([*pagetide, *job.command], limit))
            if args.verbose:
                print(f"{job.name} in {limit // MIB} MiB:\n{runs[-1].errors}", file=sys.stderr)
            if runs[-1].status is None:
                break
    return [row_of(job, limit, plain, runs) for limit, runs in zip(limits, paged, strict=True) if runs]


def print_summary(tables: list[list[Row]], args: argparse.Namespace) -> None:
    """Each table has the rows of one job."""
    labels = [f"{mib} MiB" for mib in args.limit] or [f"{share}%" for share in args.shares]
    print()
    for index, label in enumerate(labels):
        rows = [table[index] for table in tables if index < len(table)]
        timed = [(row.over_plain, row.job) for row in rows if row.over_plain]
        line = f"{label}: {len(timed)} of {len(tables)} jobs finished"
        if timed:
            mean = geometric_mean(ratio for ratio, _ in timed)
            worst, job = max(timed)
            line += f", with a geometric mean of {mean:.2f} and a worst of {worst:.2f} ({job[:24]})"
        print(line)


def save(rows: list[Row], args: argparse.Namespace) -> None:
    if args.csv:
        with args.csv.open("w", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(field.name for field in fields(Row))
            writer.writerows(map(astuple, rows))
    if args.svg:
        args.svg.write_text(plot.svg([plot.Point(row.job, row.share, row.over_plain) for row in rows]))


def positive(text: str) -> int:
    if not text.strip().isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


def positives(text: str) -> list[int]:
    """From the largest."""
    return sorted(map(positive, text.split(",")), reverse=True)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("pagetide", type=lambda word: Path(word).resolve())
    add("jobs", nargs="*", metavar="job", help="a program, a directory of them, or [name=]COMMAND")
    sizes = parser.add_mutually_exclusive_group().add_argument
    sizes("--shares", type=positives, default="108,90,75,50", help="in percent (default: %(default)s)")
    sizes("--limit", type=positives, default=[], metavar="MIB,...", help="limits, instead of shares")
    add("--runs", type=positive, default=3, help="at each limit (default: %(default)s)")
    add(
        "--deadline", type=positive, default=60, metavar="SECONDS", help="for each run (default: %(default)s)"
    )
    add("--busy", type=int, default=0, metavar="N", help="processes that spin beside the container")
    add("--flags", default="", help="for `pagetide run`, as in --flags='--compress off'")
    add("--show", type=Path, action="append", default=[], metavar="PATH", help="more that jobs can read")
    add("--csv", type=Path, metavar="FILE", help="save the rows")
    add("--svg", type=Path, metavar="FILE", help="plot the time over plain against the share")
    add("--verbose", action="store_true", help="print what each paged run says on standard error")
    args = parser.parse_intermixed_args()
    if not args.pagetide.is_file():
        parser.error(f"there is no {args.pagetide}; build it with `cargo build --release`")
    return args


def main() -> None:
    args = arguments()
    # Containers and the image are removed on the way out.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    jobs = [job for word in args.jobs or [str(Path(__file__).with_name("jobs"))] for job in jobs_of(word)]
    shown = {Path("/usr"), Path("/etc"), Path.cwd(), args.pagetide, *(job.directory for job in jobs)}
    shown |= {path.resolve() for path in args.show}
    if covered := shown & {Path("/"), Path("/tmp"), Path("/var"), Path("/var/tmp")}:
        raise SystemExit(f"{covered.pop()} would cover the container's own; run from a directory below it")
    tables: list[list[Row]] = []
    # A file that cannot be written is found out before the runs.
    save([], args)
    with empty_image() as image, busy(args.busy):
        containers = Containers(image, shown, args.deadline)
        print(ROW.format(*HEADINGS), flush=True)
        for job in jobs:
            tables.append(measure(job, containers, args))
            for row in tables[-1]:
                print_row(row)
            save([row for table in tables for row in table], args)
    print_summary(tables, args)
    sys.exit(not all(table and all(row.is_right for row in table) for table in tables))


if __name__ == "__main__":
    main()
