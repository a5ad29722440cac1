"""Runs one command in a default Docker container with a limit on memory, and measures it from outside."""

import contextlib
import os
import re
import subprocess
import tarfile
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

SAMPLE_PERIOD = 0.01
# The time is taken inside, as Docker's own start takes as long as a short job.
TIMED = ["bash", "-c", 'TIMEFORMAT="\nelapsed: %R"; time "$@"', "bash"]


@dataclass
class Run:
    status: int | None
    """None if the deadline came first."""
    seconds: float
    peak: int
    """The most bytes of anonymous and shared memory."""
    kills: int
    output: bytes
    errors: str


def docker(*words: str) -> str:
    done = subprocess.run(["docker", *words], capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise SystemExit(f"docker {words[0]} failed: {done.stderr.strip()}")
    return done.stdout.strip()


@contextlib.contextmanager
def empty_image() -> Iterator[str]:
    """An image with only the places for this machine's programs, so that no registry is needed."""
    name = f"pagetide-programs-{os.getpid()}"
    with tempfile.TemporaryDirectory() as directory:
        root, archive = Path(directory, "root"), Path(directory, "root.tar")
        for scratch in (root / "tmp", root / "var/tmp"):
            scratch.mkdir(parents=True)
            scratch.chmod(0o1777)
        (root / "var").chmod(0o755)
        with tarfile.open(archive, "w") as tar:
            for entry in [*root.iterdir(), *filter(Path.is_symlink, Path("/").iterdir())]:
                tar.add(entry, entry.name)
        docker("import", str(archive), name)
    try:
        yield name
    finally:
        docker("rmi", name)


class Cgroup:
    """The memory cgroup of a process, of either version."""

    def __init__(self, process: str) -> None:
        lines = Path(f"/proc/{process}/cgroup").read_text().splitlines()
        paths = {name: path for line in lines for _, name, path in [line.split(":", 2)]}
        is_old = "memory" in paths
        self.directory = Path("/sys/fs/cgroup" + ("/memory" + paths["memory"] if is_old else paths[""]))
        self.events = "memory.oom_control" if is_old else "memory.events"

    def total(self, file: str, names: set[str]) -> int:
        pairs = map(str.split, (self.directory / file).read_text().splitlines())
        return sum(int(value) for name, value in pairs if name in names)

    def held(self) -> int:
        return self.total("memory.stat", {"rss", "anon", "shmem"})

    def kills(self) -> int:
        return self.total(self.events, {"oom_kill"})


@dataclass
class Containers:
    """Each runs as nobody, with Docker's own seccomp profile, no swap and no network, and a volume at /var/tmp."""

    image: str
    shown: set[Path]
    """What they can read of this machine."""
    deadline: float

    @contextlib.contextmanager
    def idle(self, limit: int | None) -> Iterator[str]:
        """A container that outlives its job, so that its cgroup can still be read."""
        options = ["--detach", "--network=none", "--cap-drop=ALL", "--user=65534:65534", "--shm-size=2g"]
        options += ["--volume=/var/tmp", "--env=HOME=/var/tmp", f"--workdir={Path.cwd()}"]
        options += [f"--volume={path}:{path}:ro" for path in sorted(self.shown)]
        if limit is not None:
            options += [f"--memory={limit}", f"--memory-swap={limit}"]
        # It ends by itself if we are killed.
        name = docker("run", *options, self.image, "sleep", str(self.deadline + 60))
        try:
            yield name
        finally:
            docker("rm", "--force", "--volumes", name)

    def run(self, command: list[str], limit: int | None) -> Run:
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
            with self.idle(limit) as name:
                cgroup = Cgroup(docker("inspect", "--format={{.State.Pid}}", name))
                start, peak = time.monotonic(), 0
                job = subprocess.Popen(
                    ["docker", "exec", name, *TIMED, *command], stdout=output, stderr=errors
                )
                try:
                    while job.poll() is None and time.monotonic() - start < self.deadline:
                        peak = max(peak, cgroup.held())
                        time.sleep(SAMPLE_PERIOD)
                    kills = cgroup.kills()
                except OSError:
                    # The cgroup is gone, so the kernel has killed even the container's first process.
                    kills = 1
                    job.wait()
                status, seconds = job.returncode, time.monotonic() - start
            job.wait()
            output.seek(0)
            errors.seek(0)
            said = errors.read().decode(errors="replace")
            timed = re.findall(r"^elapsed: ([\d.]+)$", said, re.MULTILINE)
            return Run(status, float(timed[-1]) if timed else seconds, peak, kills, output.read(), said)
