//! Finds out beforehand whether pagetide can enter a program.

use std::env;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use elf::ElfStream;
use elf::endian::AnyEndian;
use nix::unistd::{AccessFlags, access};
use pagetide::internals::{Executable, Privilege};

/// How pagetide gets into a program.
#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    /// The layer is put in before the first instruction.
    Injection,
    /// The program's loader preloads the layer.
    Layer,
    /// glibc's loader preloads the library that replaces `malloc`.
    Allocator,
}

/// Fails for a program that would run without a budget. What cannot be read is left to `exec`.
pub fn check(program: &OsStr, way: Way) -> Result<()> {
    let Some(executable) = find(program).and_then(|path| Executable::find(&path)) else { return Ok(()) };
    let obstacle = linking_obstacle(&executable.path, way).or_else(|| privilege_obstacle(&executable));
    if let Some((what, remedy)) = obstacle {
        bail!(
            "{} {what}, so it ignores the preload library, and its memory cannot be paged; {remedy}",
            executable.path.display()
        );
    }
    Ok(())
}

/// The file that `execvp` would run.
pub fn find(program: &OsStr) -> Option<PathBuf> {
    let is_program = |path: &PathBuf| path.is_file() && access(path, AccessFlags::X_OK).is_ok();
    if program.as_bytes().contains(&b'/') {
        return Some(program.into()).filter(is_program);
    }
    let directories = env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
    env::split_paths(&directories).map(|directory| directory.join(program)).find(is_program)
}

type Obstacle = (&'static str, &'static str);

fn linking_obstacle(path: &Path, way: Way) -> Option<Obstacle> {
    let parse = |file| ElfStream::<AnyEndian, _>::open_stream(file).ok();
    let file = File::open(path).ok()?;
    let program = parse(file.try_clone().ok()?)?;
    let kind = |elf: &ElfStream<_, _>| (elf.ehdr.class, elf.ehdr.e_machine);
    if File::open("/proc/self/exe").ok().and_then(parse).is_some_and(|own| kind(&own) != kind(&program)) {
        return Some(("is for another architecture", "use a build for this one"));
    }
    let Some(linker) = program.segments().iter().find(|segment| segment.p_type == elf::abi::PT_INTERP) else {
        let is_linker = path.file_name()?.as_bytes().starts_with(b"ld-linux");
        let remedy = match way {
            Way::Injection => return None,
            Way::Layer => "allow ptrace, or use a dynamically linked build",
            Way::Allocator => "use --memory, or a dynamically linked build",
        };
        return (!is_linker).then_some(("is linked statically", remedy));
    };
    let mut name = vec![0; linker.p_filesz.min(libc::PATH_MAX as u64) as usize];
    file.read_exact_at(&mut name, linker.p_offset).ok()?;
    let has_musl = String::from_utf8_lossy(&name).contains("ld-musl");
    (has_musl && way == Way::Allocator).then_some(("uses musl", "use --memory, or a build for glibc"))
}

fn privilege_obstacle(executable: &Executable) -> Option<Obstacle> {
    Some(match executable.privilege()? {
        Privilege::User => ("is setuid", "run pagetide as its owner"),
        Privilege::Group => ("is setgid", "run pagetide with its group"),
        Privilege::Capabilities => ("has file capabilities", "run pagetide as root"),
    })
}
