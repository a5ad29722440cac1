//! What the injector leaves in a new program: the stub, and below the stack a manifest and an invitation.

use std::ffi::{CStr, c_char};

use bytemuck::Zeroable;

use super::tracee::Tracee;
use super::vdso;
use crate::arch::boot::{self, Manifest, Segment};
use crate::arch::{PAGE, stack};
use crate::job::Invitation;
use crate::kernel::thread_id;
use crate::runtime::image::Image;

const WORD: usize = size_of::<usize>();

pub struct Parcel {
    manifest: Manifest,
    /// The two strings of the invitation.
    strings: Vec<u8>,
    stub_offset: usize,
    /// How many entries the program's environment has.
    variables: usize,
}

/// How to map the layer's file as it is mapped here.
fn describe_layer() -> Option<Manifest> {
    let image = Image::own();
    let mut manifest =
        Manifest { len: image.addresses().len(), begin: boot::injected_offset(), ..Manifest::zeroed() };
    let (_last, slots) = manifest.segments.split_last_mut()?;
    let mut slots = slots.iter_mut();
    for segment in image.loaded() {
        let address = segment.p_vaddr as usize / PAGE * PAGE;
        let end = (segment.p_vaddr + segment.p_filesz) as usize;
        let rights =
            [(libc::PF_R, libc::PROT_READ), (libc::PF_W, libc::PROT_WRITE), (libc::PF_X, libc::PROT_EXEC)];
        let prot = rights
            .iter()
            .filter(|(flag, _)| segment.p_flags & flag != 0)
            .map(|&(_, prot)| prot as usize)
            .sum();
        *slots.next()? =
            Segment { address, len: end - address, prot, offset: segment.p_offset as usize / PAGE * PAGE };
        // Only the last segment has such variables. An earlier one has at most padding.
        manifest.zeroed_address = end;
        manifest.zeroed_len = end.next_multiple_of(PAGE) - end;
    }
    Some(manifest)
}

impl Parcel {
    pub fn new(invitation: &Invitation, variables: usize) -> Option<Self> {
        let strings =
            [invitation.library.as_bytes_with_nul(), invitation.directions_entry.as_bytes_with_nul()]
                .concat();
        Some(Self { manifest: describe_layer()?, strings, stub_offset: vdso::stub_offset()?, variables })
    }

    /// It allocates nothing and takes no lock, since the old program's other threads may have died with any. Up to
    /// its last step it changes nothing that the program would use.
    pub fn deliver(&self, tracee: &Tracee) -> Option<()> {
        let mut registers = tracee.registers()?;
        let (entry, stack_pointer) = registers.place();
        let stub = self.find_vdso(tracee, stack_pointer)? + self.stub_offset;
        let manifest = Manifest { entry, stack_pointer, injector: thread_id(), ..self.manifest };
        let size = size_of::<Manifest>() + self.strings.len();
        let address = (stack_pointer - size.next_multiple_of(WORD)) / stack::ALIGNMENT * stack::ALIGNMENT;
        tracee.write(address, bytemuck::bytes_of(&manifest))?;
        tracee.write(address + size_of::<Manifest>(), &self.strings)?;
        tracee.write(stub, boot::stub())?;
        registers.set_place(stub, address);
        tracee.set_registers(registers)
    }

    fn find_vdso(&self, tracee: &Tracee, stack_pointer: usize) -> Option<usize> {
        // The count of the arguments comes first, and each of the two lists ends with a null pointer.
        let environment_ends = stack_pointer + (tracee.read(stack_pointer)? + 2 + self.variables) * WORD;
        (tracee.read(environment_ends)? == 0).then_some(())?;
        let mut pair = environment_ends + WORD;
        loop {
            match tracee.read(pair)? as u64 {
                libc::AT_NULL => return None,
                libc::AT_SYSINFO_EHDR => return tracee.read(pair + WORD),
                _ => pair += 2 * WORD,
            }
        }
    }
}

/// # Safety
/// The manifest must be where the injector has put it.
pub unsafe fn invitation_after(manifest: *const Manifest) -> Invitation {
    // SAFETY: two C strings follow it.
    unsafe {
        let first = manifest.add(1).cast::<c_char>();
        let library = CStr::from_ptr(first);
        let directions_entry = CStr::from_ptr(first.add(library.count_bytes() + 1));
        Invitation { library: library.into(), directions_entry: directions_entry.into() }
    }
}
