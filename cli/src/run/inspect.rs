//! Finds out beforehand whether a program will load the preload library.

use std::env;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use elf::ElfStream;
use elf::endian::AnyEndian;
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::{AccessFlags, access};

/// The kernel's limits on a script's first line, and on scripts that interpret scripts.
const FIRST_LINE: u64 = 256;
const MOST_INTERPRETERS: usize = 5;

/// The layer is loaded into such a program, and says so itself.
const MUSL: Obstacle = ("uses musl", "use a build for glibc");

/// Fails for a program that would run without a budget. What cannot be read is left to `exec`.
pub fn check(program: &OsStr, has_layer: bool) -> Result<()> {
    let scripts = std::iter::successors(find(program), |path| interpreter(path));
    let Some(path) = scripts.take(1 + MOST_INTERPRETERS).last() else { return Ok(()) };
    let obstacle = linking_obstacle(&path).or_else(|| privilege_obstacle(&path));
    if let Some((what, remedy)) = obstacle.filter(|&obstacle| !has_layer || obstacle != MUSL) {
        bail!(
            "{} {what}, so it ignores the preload library, and its memory cannot be paged; {remedy}",
            path.display()
        );
    }
    Ok(())
}

fn find(program: &OsStr) -> Option<PathBuf> {
    let is_program = |path: &PathBuf| path.is_file() && access(path, AccessFlags::X_OK).is_ok();
    if program.as_bytes().contains(&b'/') {
        return Some(program.into()).filter(is_program);
    }
    let directories = env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
    env::split_paths(&directories).map(|directory| directory.join(program)).find(is_program)
}

fn interpreter(script: &Path) -> Option<PathBuf> {
    let line = BufReader::new(File::open(script).ok()?.take(FIRST_LINE)).split(b'\n').next()?.ok()?;
    let mut words = line.strip_prefix(b"#!")?.split(|byte| b" \t".contains(byte));
    words
        .find(|word| !word.is_empty())
        .map(|word| PathBuf::from(OsStr::from_bytes(word)))
        .filter(|path| path.is_file())
}

type Obstacle = (&'static str, &'static str);

fn linking_obstacle(path: &Path) -> Option<Obstacle> {
    let parse = |file| ElfStream::<AnyEndian, _>::open_stream(file).ok();
    let file = File::open(path).ok()?;
    let program = parse(file.try_clone().ok()?)?;
    let kind = |elf: &ElfStream<_, _>| (elf.ehdr.class, elf.ehdr.e_machine);
    if File::open("/proc/self/exe").ok().and_then(parse).is_some_and(|own| kind(&own) != kind(&program)) {
        return Some(("is for another architecture", "use a build for this one"));
    }
    let Some(linker) = program.segments().iter().find(|segment| segment.p_type == elf::abi::PT_INTERP) else {
        let is_linker = path.file_name()?.as_bytes().starts_with(b"ld-linux");
        return (!is_linker).then_some(("is linked statically", "use a dynamically linked build"));
    };
    let mut name = vec![0; linker.p_filesz.min(libc::PATH_MAX as u64) as usize];
    file.read_exact_at(&mut name, linker.p_offset).ok()?;
    String::from_utf8_lossy(&name).contains("ld-musl").then_some(MUSL)
}

fn privilege_obstacle(path: &Path) -> Option<Obstacle> {
    let file = path.metadata().ok()?;
    let is_ignored = statvfs(path).is_ok_and(|disk| disk.flags().contains(FsFlags::ST_NOSUID))
        || nix::sys::prctl::get_no_new_privs() == Ok(true);
    let has = |bits: u32| !is_ignored && file.mode() & bits == bits;
    let name = std::ffi::CString::new(path.as_os_str().as_bytes()).ok()?;
    // SAFETY: both names are C strings, and nothing is written to an empty buffer.
    let (user, group, capabilities) = unsafe {
        let size = libc::getxattr(name.as_ptr(), c"security.capability".as_ptr(), std::ptr::null_mut(), 0);
        (libc::getuid(), libc::getgid(), size)
    };
    if has(libc::S_ISUID) && file.uid() != user {
        Some(("is setuid", "run pagetide as its owner"))
    } else if has(libc::S_ISGID | libc::S_IXGRP) && file.gid() != group {
        Some(("is setgid", "run pagetide with its group"))
    } else {
        (capabilities > 0 && user != 0).then_some(("has file capabilities", "run pagetide as root"))
    }
}
