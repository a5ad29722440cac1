"""Times one NumPy job in RAM, on numpy.memmap and under `pagetide run`.

python3 benches/numpy_job.py target/release/pagetide
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

Result = TypeVar("Result")
MIB = 1 << 20
COLUMNS = 8


def job(mapped: bool, mebibytes: int, directory: Path) -> None:
    """Prints the seconds of each step and a digest of the results, as JSON."""
    seconds: dict[str, float] = {}

    def timed(step: str, action: Callable[[], Result]) -> Result:
        start = time.perf_counter()
        result = action()
        seconds[step] = time.perf_counter() - start
        return result

    count = mebibytes * MIB // 8
    values = np.memmap(directory / "mapped", float, "w+", shape=count) if mapped else np.empty(count)
    timed("fill", lambda: np.random.default_rng(1).random(out=values))
    total = timed("sum", values.sum)
    tall = values.reshape(-1, COLUMNS)
    product = timed("product", lambda: tall.T @ tall)
    timed("sort", values.sort)
    saved = directory / "saved.npy"
    timed("save", lambda: np.save(saved, values))
    # A mapped load reads nothing until it is used, so the digest is part of the step.
    loaded = timed("load", lambda: zlib.crc32(np.load(saved, mmap_mode="r" if mapped else None)))
    print(json.dumps([seconds, f"{total} {zlib.crc32(product.tobytes())} {loaded}"]))


def measure(command: list[str], parent: Path) -> tuple[dict[str, float], str]:
    """Runs the job in a new process, and returns its figures and its digest."""
    with tempfile.TemporaryDirectory(dir=parent) as directory:
        child = subprocess.Popen([*command, "--directory", directory], stdout=subprocess.PIPE)
        assert child.stdout
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed")
    seconds, digest = json.loads(output)
    return {**seconds, "peak MiB": usage.ru_maxrss / 1024}, digest


def compare(pagetide: str, mebibytes: int, budget: int, rounds: int, directory: Path) -> None:
    """Prints the medians, with the systems taking turns after a round that warms the machine."""
    script = [sys.executable, __file__, pagetide, "--size", str(mebibytes), "--job"]
    run = [pagetide, "run", "--budget", f"{budget}M", "--swap-dir", str(directory)]
    systems = {"RAM": [*script, "array"], "memmap": [*script, "memmap"], "pagetide": [*run, *script, "array"]}
    results = [
        {name: measure(command, directory) for name, command in systems.items()} for _ in range(rounds + 1)
    ]
    if len({digest for one in results for _, digest in one.values()}) != 1:
        sys.exit("the systems' results differ")
    print(f"{'':10}", *(f"{name:>10}" for name in systems), f"{'to RAM':>10}")
    for step in results[0]["RAM"][0]:
        medians = [statistics.median(one[name][0][step] for one in results[1:]) for name in systems]
        print(f"{step:10}", *(f"{figure:10.2f}" for figure in [*medians, medians[-1] / medians[0]]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pagetide", help="the command to measure")
    parser.add_argument("--size", type=int, default=1024, help="of the array, in MiB")
    parser.add_argument("--budget", type=int, default=128, help="in MiB")
    parser.add_argument("--rounds", type=int, default=3, help="how many to time")
    parser.add_argument("--directory", type=Path, default=Path("/var/tmp"), help="for all files")
    parser.add_argument("--job", choices=["array", "memmap"], help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if min(arguments.size, arguments.budget, arguments.rounds) < 1:
        parser.error("--size, --budget and --rounds must be at least 1")
    if arguments.job:
        job(arguments.job == "memmap", arguments.size, arguments.directory)
    else:
        compare(arguments.pagetide, arguments.size, arguments.budget, arguments.rounds, arguments.directory)


if __name__ == "__main__":
    main()
