"""Talks to a command that runs as root in a QEMU guest that has zswap and a swap disk, and can read this machine's files."""

import contextlib
import lzma
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

CACHE = (
    Path(os.environ.get("CARGO_TARGET_DIR", Path(__file__).parent.with_name("target"))).resolve() / "guest"
)
# That of tests/guest/run lacks the modules for sharing files.
KERNEL = CACHE / "kernel-yardstick"
# The cloud kernels have no zswap.
PACKAGE = r"linux-image-6\.12\.(\d+)\+deb12-amd64"
MODULES = ["virtio_pci", "9pnet_virtio", "9p", "nvme", "crc32c_generic", "ext4", "lz4"]
TOOLS = ["qemu-system-x86_64", "busybox", "cpio", "depmod", "mke2fs"]
MARK = "pagetide.yardstick"
SCRATCH = [Path("/tmp"), Path("/var/tmp")]
# The command starts its answers with this, as they share the console with the kernel's messages.
ANSWER = "answer: "


def is_inside() -> bool:
    return MARK in Path("/proc/cmdline").read_text().split()


def output_of(*command: str | Path, directory: Path | None = None) -> str:
    done = subprocess.run(command, cwd=directory, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise SystemExit(f"{command[0]} failed: {done.stderr.strip()}")
    return done.stdout


def fetch_kernel(work: Path) -> None:
    """Keeps the newest kernel's image, and its modules under names that sort in the order of loading."""
    names = output_of("apt-cache", "pkgnames", "linux-image-").split()
    packages = {int(found[1]): name for name in names if (found := re.fullmatch(PACKAGE, name))}
    if not packages:
        raise SystemExit("apt does not know Linux 6.12; run apt-get update, on Debian 12")
    output_of("apt-get", "download", packages[max(packages)], directory=work)
    files, kernel = work / "files", work / "kernel"
    output_of("dpkg-deb", "--extract", next(work.glob("*.deb")), files)
    if not (files / "lib").exists():
        (files / "lib").symlink_to("usr/lib")
    release = next((files / "lib/modules").iterdir()).name
    output_of("depmod", "--basedir", files, release)
    steps = output_of("modprobe", "-d", files, "-S", release, "--show-depends", "--all", *MODULES)
    (kernel / "modules").mkdir(parents=True)
    for place, module in enumerate(dict.fromkeys(re.findall(r"^insmod (\S+)", steps, re.MULTILINE))):
        (kernel / f"modules/{place:02}.ko").write_bytes(lzma.decompress(Path(module).read_bytes()))
    next(files.glob("boot/vmlinuz-*")).rename(kernel / "vmlinuz")
    kernel.rename(KERNEL)


def pack_root(work: Path, command: list[str], shown: set[Path]) -> Path:
    root, archive = work / "root", work / "initramfs"
    shutil.copytree(KERNEL / "modules", root / "modules")
    shutil.copy(str(shutil.which("busybox")), root)
    shutil.copy(Path(__file__).with_name("yardsticks") / "init", root)
    covered = [path for path in sorted(shown) if any(scratch in path.parents for scratch in SCRATCH)]
    (root / "covered").write_text("".join(f"{path}\n" for path in covered))
    settings = [f"PATH={os.environ['PATH']}", "HOME=/var/tmp"]
    words = ["chroot", "/host", "/usr/bin/env", "-i", f"--chdir={Path.cwd()}", *settings, *command]
    (root / "command").write_text(shlex.join(words))
    output_of("sh", "-c", 'find . | cpio --quiet -o -H newc -R 0:0 >"$0"', archive, directory=root)
    return archive


def disk(file: Path) -> list[str]:
    drive = f"file={file},if=none,id={file.name},format=raw,cache=unsafe"
    return ["-drive", drive, "-device", f"nvme,drive={file.name},serial={file.name}"]


def qemu_command(work: Path, initramfs: Path, mib: int) -> list[str]:
    scratch, swap = work / "scratch", work / "swap"
    output_of("truncate", "--size=16G", scratch)
    output_of("truncate", f"--size={mib}M", swap)
    output_of("mke2fs", "-q", "-t", "ext4", "-O", "^has_journal", scratch)
    qemu = ["qemu-system-x86_64", "-nodefaults", "-no-reboot", "-display", "none", "-serial", "stdio"]
    # With the features that are left out, memory is copied by an instruction that is slow to emulate.
    qemu += ["-accel", "tcg", "-cpu", "max,-erms,-fsrm,-la57"]
    qemu += ["-smp", "2", "-m", str(mib), *disk(scratch), *disk(swap)]
    qemu += ["-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"]
    qemu += ["-kernel", str(KERNEL / "vmlinuz"), "-initrd", str(initramfs)]
    qemu += ["-append", f"console=ttyS0 loglevel=1 panic=-1 mitigations=off {MARK}"]
    return qemu


@dataclass
class Guest:
    machine: subprocess.Popen[str]

    def answer(self) -> str:
        for line in self.machine.stdout or []:
            if line.startswith(ANSWER):
                return line.removeprefix(ANSWER)
            print(line, end="", file=sys.stderr)
        raise SystemExit("the guest has ended without an answer")

    def ask(self, line: str) -> str:
        print(line, file=self.machine.stdin, flush=True)
        return self.answer()


@contextlib.contextmanager
def booted(command: list[str], shown: set[Path], mib: int) -> Iterator[Guest]:
    """The command answers once when it is ready. Its /tmp and /var/tmp hold only what is `shown`."""
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        raise SystemExit(
            f"{missing[0]} is missing; install qemu-system-x86 busybox-static cpio kmod e2fsprogs"
        )
    if covered := shown & set(SCRATCH):
        raise SystemExit(f"{covered.pop()} would cover the guest's own; run from a directory below it")
    CACHE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as directory:
        work = Path(directory)
        if not KERNEL.exists():
            fetch_kernel(work)
        qemu = qemu_command(work, pack_root(work, command, shown), mib)
        with subprocess.Popen(qemu, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as machine:
            try:
                guest = Guest(machine)
                guest.answer()
                yield guest
            finally:
                machine.kill()
