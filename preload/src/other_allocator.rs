//! Takes over the extra entry points of an allocator such as jemalloc, tcmalloc or mimalloc.
//!
//! Its `sdallocx` would crash on our blocks, and its `operator new` would escape the budget. Exporting such
//! names would make programs believe that the allocator is there when it is not. So where it is, its symbol
//! table and the references to it are patched.

use std::collections::BTreeMap;
use std::ffi::{CStr, c_void};
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicUsize, Ordering::Acquire, Ordering::Release};

use nix::errno::Errno;
use pagetide::bounce::Hidden;
use pagetide::internals::{is_paged, report};

use crate::malloc::{allocate, free_paged, paged_size, reallocate_paged};
use crate::objects::{Export, Object};
use crate::settings::process_name;

/// No entry point has more arguments, and all are integers or pointers.
type Function = unsafe extern "C-unwind" fn(usize, usize, usize, usize) -> usize;
/// Does an entry point's work, or leaves it to the allocator with `None`.
type Handler = unsafe fn([usize; 4]) -> Option<usize>;

const MALLOCX_ALIGNMENT_LOG: usize = 0x3f;
const MALLOCX_ZERO: usize = 0x40;

#[inline]
fn paged(block: usize) -> Option<*mut c_void> {
    Some(block as *mut c_void).filter(|&block| is_paged(block))
}

unsafe fn free([block, ..]: [usize; 4]) -> Option<usize> {
    // SAFETY: the caller is done with the block.
    paged(block).map(|block| unsafe { free_paged(block) }).map(|()| 0)
}

/// `xallocx` too, for which a block's present size is the way to refuse.
unsafe fn size([block, ..]: [usize; 4]) -> Option<usize> {
    paged(block).map(paged_size)
}

unsafe fn realloc([block, size, ..]: [usize; 4]) -> Option<usize> {
    // SAFETY: the caller vouches for the block.
    paged(block).map(|block| unsafe { reallocate_paged(block, size) } as usize)
}

unsafe fn rallocx([block, size, flags, _]: [usize; 4]) -> Option<usize> {
    static MALLOCX: Hidden = Hidden::new("mallocx\0");
    let (old, alignment) = (paged(block)?, 1 << (flags & MALLOCX_ALIGNMENT_LOG));
    // SAFETY: the caller vouches for the block, and whoever has `rallocx` has `mallocx`.
    unsafe {
        let unpaged =
            || std::mem::transmute::<*mut c_void, Function>(MALLOCX.address())(size, flags, 0, 0) as _;
        let new = allocate(size, alignment, flags & MALLOCX_ZERO != 0).unwrap_or_else(unpaged);
        if !new.is_null() {
            new.copy_from_nonoverlapping(old, size.min(paged_size(old)));
            free_paged(old);
        }
        Some(new as usize)
    }
}

/// If there is no block, the allocator knows what the caller expects.
unsafe fn aligned_new([size, alignment, ..]: [usize; 4]) -> Option<usize> {
    allocate(size, alignment, false).filter(|block| !block.is_null()).map(|block| block as usize)
}

unsafe fn new([size, ..]: [usize; 4]) -> Option<usize> {
    // SAFETY: it only allocates.
    unsafe { aligned_new([size, 1, 0, 0]) }
}

struct EntryPoint {
    name: &'static str,
    original: &'static AtomicUsize,
    ours: Function,
}

macro_rules! entry_points {
    ($($handler:ident: $($name:literal)+;)+) => {
        &[$($({
            static ORIGINAL: AtomicUsize = AtomicUsize::new(0);
            unsafe extern "C-unwind" fn ours(a: usize, b: usize, c: usize, d: usize) -> usize {
                const HANDLER: Handler = $handler;
                // SAFETY: the caller keeps the original's contract, and `redirect` has stored its address.
                unsafe {
                    let original = std::mem::transmute::<usize, Function>(ORIGINAL.load(Acquire));
                    HANDLER([a, b, c, d]).unwrap_or_else(|| original(a, b, c, d))
                }
            }
            EntryPoint { name: $name, original: &ORIGINAL, ours }
        },)+)+]
    };
}

static ENTRY_POINTS: &[EntryPoint] = entry_points! {
    free: "dallocx" "sdallocx" "cfree" "free_sized" "free_aligned_sized" "tc_free" "tc_cfree" "tc_free_sized"
        "tc_delete" "tc_deletearray" "tc_delete_sized" "tc_deletearray_sized"
        "mi_free" "mi_free_size" "mi_free_aligned" "mi_free_size_aligned"
        "_ZdlPv" "_ZdlPvm" "_ZdlPvRKSt9nothrow_t"
        "_ZdlPvSt11align_val_t" "_ZdlPvmSt11align_val_t" "_ZdlPvSt11align_val_tRKSt9nothrow_t"
        "_ZdaPv" "_ZdaPvm" "_ZdaPvRKSt9nothrow_t"
        "_ZdaPvSt11align_val_t" "_ZdaPvmSt11align_val_t" "_ZdaPvSt11align_val_tRKSt9nothrow_t";
    size: "sallocx" "xallocx" "malloc_size" "tc_malloc_size" "MallocExtension_GetAllocatedSize"
        "mi_usable_size" "mi_malloc_size" "mi_malloc_usable_size";
    realloc: "tc_realloc" "mi_realloc";
    rallocx: "rallocx";
    new: "_Znwm" "_Znam" "_ZnwmRKSt9nothrow_t" "_ZnamRKSt9nothrow_t";
    aligned_new: "_ZnwmSt11align_val_t" "_ZnamSt11align_val_t"
        "_ZnwmSt11align_val_tRKSt9nothrow_t" "_ZnamSt11align_val_tRKSt9nothrow_t";
};

fn entry_point(name: &CStr) -> Option<&'static EntryPoint> {
    ENTRY_POINTS.iter().find(|entry| entry.name.as_bytes() == name.to_bytes())
}

/// Whether a function of the allocator's that we do not stand in for seems to take a block.
fn is_hazard(name: &CStr, ours: &[Export]) -> bool {
    let text = name.to_string_lossy();
    ["free", "delete", "dealloc", "realloc", "expand"].iter().any(|verb| text.contains(verb))
        && !ours.iter().any(|export| export.name == name)
}

pub fn redirect() {
    let around = |name| Object::around(Hidden::find(name));
    let is_not_glibc = |object: &Object| !object.holds(Hidden::find(c"gnu_get_libc_version"));
    let objects = around(c"malloc").filter(is_not_glibc).zip(Object::around(redirect as *const c_void));
    let Some((allocator, this)) = objects else { return };
    let (exports, ours) = (allocator.exports(|_| true), this.exports(|_| true));
    let warn = |cause: &dyn std::fmt::Display| {
        let remedy = "run it with the system's allocator";
        report(format_args!(
            "{} has a second allocator and may crash on paged blocks, as {cause}; {remedy}",
            process_name()
        ));
    };
    let mut hazard = None;
    // SAFETY: each of our functions does what the entry point does, and calls it for other blocks.
    let patched = unsafe {
        patch(&allocator, &exports, |name| {
            hazard = hazard.or(Some(name).filter(|name| is_hazard(name, &ours)))
        })
    };
    match (patched, hazard) {
        (Err(errno), _) => warn(&format_args!("that cannot be patched: {errno}")),
        (Ok(()), Some(name)) => warn(&format_args!("it calls {}", name.to_string_lossy())),
        (Ok(()), None) => {}
    }
}

/// Tells `notice` of each other export that another object refers to.
unsafe fn patch(
    allocator: &Object,
    exports: &[Export],
    mut notice: impl FnMut(&'static CStr),
) -> Result<(), Errno> {
    let by_name: BTreeMap<_, _> =
        exports.iter().map(|export| (export.name, (export, entry_point(export.name)))).collect();
    let known = by_name.values().filter_map(|&(export, entry)| Some((export, entry?)));
    known.clone().for_each(|(export, entry)| entry.original.store(export.address, Release));
    // SAFETY: the caller vouches for our functions.
    let mut patched =
        unsafe { allocator.redefine(known.map(|(export, entry)| (export, entry.ours as usize))) };
    Object::each(|object| {
        let (is_allocator, mut words) =
            (exports.first().is_some_and(|it| object.holds(it.address as _)), Vec::new());
        for (name, word) in object.references() {
            match by_name.get(name) {
                // SAFETY: the dynamic linker has filled the word in, or will do so from the patched table.
                Some((export, Some(entry))) if unsafe { word.read_unaligned() } == export.address => {
                    words.push((word, entry.ours as usize));
                }
                Some((export, None)) if !is_allocator => notice(export.name),
                _ => {}
            }
        }
        // SAFETY: as above.
        patched = patched.and(unsafe { object.overwrite(words) });
        ControlFlow::Continue(())
    });
    patched
}
