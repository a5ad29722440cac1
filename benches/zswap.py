"""Runs jobs under the kernel's zswap, in the guest of yardsticks.py. A request or an answer is a line of JSON."""

import json
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

import guest
from container import Run
from native import PAGE, Paged, Sampler, execute

# The guest is slow, and sampling it often would slow it further.
SAMPLE_PERIOD = 0.05
# What counts against memory.max and cannot simply be dropped.
HELD = ["anon", "shmem", "pagetables", "kernel_stack"]


def counters(file: Path) -> dict[str, int]:
    return {name: int(count) for name, count in map(str.split, file.read_text().splitlines())}


def confined(command: list[str], limit: int | None, deadline: float) -> Run:
    """The cgroup is left behind. So the files that a plain run has read cost the later runs nothing."""
    group = Path(tempfile.mkdtemp(dir="/sys/fs/cgroup"))
    (group / "memory.max").write_text("max" if limit is None else str(limit))

    def held_by(_: int) -> int:
        sizes = counters(group / "memory.stat")
        return sum(sizes[name] for name in HELD)

    enter = ["sh", "-c", 'echo 0 >"$0/cgroup.procs" && exec "$@"', str(group)]
    run = execute([*enter, *command], deadline, Sampler(held_by, SAMPLE_PERIOD) if limit is None else None)
    run.kills = counters(group / "memory.events")["oom_kill"]
    return run


def measure(command: list[str], limit: int | None, deadline: float) -> Paged:
    before = counters(Path("/proc/vmstat"))
    run = confined(command, limit, deadline)
    growth = {name: count - before[name] for name, count in counters(Path("/proc/vmstat")).items()}
    return Paged(run, growth["pgmajfault"], (growth["zswpin"] + growth["pswpin"]) * PAGE)


if __name__ == "__main__":
    if not guest.is_inside():
        raise SystemExit("this makes cgroups, so it runs only in a guest; use `yardsticks.py zswap`")
    print(guest.ANSWER, flush=True)
    for line in sys.stdin:
        paged = measure(**json.loads(line))
        print(guest.ANSWER + json.dumps(asdict(paged), default=bytes.decode), flush=True)
