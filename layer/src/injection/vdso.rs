//! Where in a new program the stub goes: over the section headers of its vDSO.
//!
//! Every process has the same vDSO, its pages are executable, and no loader reads those headers. So the program's own
//! code is never touched, and needs no repair if the stub cannot load the layer.

use std::sync::OnceLock;

use crate::arch::{PAGE, boot};
use crate::kernel::{call, clock};

static ADDRESS: OnceLock<usize> = OnceLock::new();
static STUB_OFFSET: OnceLock<usize> = OnceLock::new();

/// Looks at this process's vDSO, before its program can move that.
///
/// # Safety
/// The address must be that from the auxiliary vector.
pub unsafe fn note(address: usize) {
    // SAFETY: the vDSO begins with this.
    let header = unsafe { &*(address as *const libc::Elf64_Ehdr) };
    let room = usize::from(header.e_shnum) * usize::from(header.e_shentsize);
    ADDRESS.get_or_init(|| address);
    clock::note_vdso(address);
    if room >= boot::stub().len().next_multiple_of(size_of::<usize>()) {
        STUB_OFFSET.get_or_init(|| header.e_shoff as usize);
    }
}

/// `None` on a kernel that has no vDSO.
pub(super) fn stub_offset() -> Option<usize> {
    STUB_OFFSET.get().copied()
}

/// Drops the private pages that the stub was written to, so that the kernel's own are back.
pub fn remove_stub() {
    let (Some(address), Some(offset)) = (ADDRESS.get(), stub_offset()) else { return };
    let start = (address + offset) / PAGE * PAGE;
    let end = address + offset + boot::stub().len();
    // SAFETY: the pages differ from the kernel's only in the stub, which has done its work.
    let _ = unsafe { call!(SYS_madvise, start, end - start, libc::MADV_DONTNEED).make() };
}
