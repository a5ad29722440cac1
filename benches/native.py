"""Runs one command outside any container, and measures it."""

import contextlib
import hashlib
import os
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from container import Run

PAGE = 4096
# Seconds in which pagetide can remove its files, once a job is past its deadline.
GRACE = 3


@dataclass
class Paged:
    run: Run
    faults: float
    loaded: float
    """In bytes."""


@dataclass
class Sampler:
    held_by: Callable[[int], int]
    """The bytes of a job, given its first process."""
    period: float


def signal_group(leader: int, number: int) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.killpg(leader, number)


def execute(command: list[str], deadline: float, sampler: Sampler | None = None) -> Run:
    """The run has a digest in place of its output, and a peak only if it is sampled."""
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        start, peak = time.monotonic(), 0
        job = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=errors, start_new_session=True
        )
        # `wait` with a timeout polls, which would blur the time.
        timers = [
            threading.Timer(deadline, signal_group, [job.pid, signal.SIGTERM]),
            threading.Timer(deadline + GRACE, signal_group, [job.pid, signal.SIGKILL]),
        ]
        for timer in timers:
            timer.start()
        try:
            while sampler and job.poll() is None:
                peak = max(peak, sampler.held_by(job.pid))
                time.sleep(sampler.period)
            status = job.wait()
            seconds = time.monotonic() - start
        finally:
            for timer in timers:
                timer.cancel()
            signal_group(job.pid, signal.SIGKILL)
        output.seek(0)
        errors.seek(0)
        digest = hashlib.sha256(output.read()).hexdigest().encode()
        said = errors.read().decode(errors="replace")
        return Run(status if seconds < deadline else None, seconds, peak, 0, digest, said)
