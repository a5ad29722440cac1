//! The kernel's signal frame. The floating-point registers lie just above it.

use std::mem::offset_of;

use bytemuck::{Pod, Zeroable};

use super::access;
use super::context::{Context, VECTORS_ALIGNMENT, VECTORS_HEADER, vectors_len};
use super::siginfo::Info;
use super::stack;

/// Code may keep data this far below its stack pointer.
pub const RED_ZONE: usize = 128;

/// What a handler finds at its stack pointer.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Frame {
    /// The handler's return address.
    pub restorer: usize,
    pub context: Context,
    pub info: Info,
}

/// Where `len` bytes of floating-point registers go that end at or below `top`.
fn vectors_below(top: usize, len: usize) -> usize {
    top.wrapping_sub(len) / VECTORS_ALIGNMENT * VECTORS_ALIGNMENT
}

/// The highest aligned address that leaves room for a frame below `vectors`.
fn room_below(vectors: usize) -> usize {
    vectors.wrapping_sub(size_of::<Frame>()) / stack::ALIGNMENT * stack::ALIGNMENT
}

impl Frame {
    /// Where `push` would put it.
    ///
    /// # Safety
    /// Its context must be a copy of one that is on a stack of the layer's.
    pub unsafe fn address_below(&self, top: usize) -> usize {
        // SAFETY: the caller vouches for the context.
        let len = unsafe { self.context.vector_bytes() }.len();
        // A function begins as if a call had pushed its return address on an aligned stack.
        room_below(vectors_below(top, len)).wrapping_sub(size_of::<usize>())
    }

    /// Writes it below `top`, and makes `context` that of a call of `handler`. `None` if the write faults.
    ///
    /// # Safety
    /// As for `address_below`. The program must have asked for a handler on that stack.
    pub unsafe fn push(mut self, top: usize, handler: usize, context: &mut Context) -> Option<()> {
        // SAFETY: the caller vouches for the context.
        let (address, bytes) = unsafe { (self.address_below(top), self.context.vector_bytes()) };
        let vectors = vectors_below(top, bytes.len());
        self.context.vectors = if bytes.is_empty() { 0 } else { vectors };
        // SAFETY: the caller vouches for the stack.
        unsafe {
            access::write(vectors, bytes)?;
            access::write(address, &[self])?;
        }
        let arguments = [
            self.info.signal as usize,
            address + offset_of!(Self, info),
            address + offset_of!(Self, context),
        ];
        context.set_stack_pointer(address);
        context.call_handler(handler, arguments);
        Some(())
    }

    /// The context in the frame of a handler that has returned, and has made its `rt_sigreturn` at `current`. Its
    /// floating-point registers overwrite those of `current`. `None` if the frame cannot be read.
    ///
    /// # Safety
    /// `current` must be on a stack of the layer's.
    pub unsafe fn pop(current: &mut Context) -> Option<Context> {
        // The handler's return has taken the restorer off the stack.
        let mut saved: Context = access::read(current.stack_pointer())?;
        if saved.vectors != 0 {
            let len = vectors_len(access::read(saved.vectors.wrapping_add(VECTORS_HEADER))?);
            // SAFETY: the caller vouches for the context.
            let room = unsafe { current.vector_bytes() };
            access::read_into(saved.vectors, room.get_mut(..len)?)?;
            saved.vectors = current.vectors;
        }
        Some(saved)
    }

    /// Copies `context` to just below `top`, as that of a frame which a new thread can return through.
    ///
    /// # Safety
    /// `context` must be on a stack of the layer's. The memory below `top` must be ours to overwrite.
    pub unsafe fn copy_context(context: &Context, top: usize) -> &'static mut Context {
        // SAFETY: the caller vouches for both places.
        unsafe {
            let bytes = context.vector_bytes();
            let vectors = vectors_below(top, bytes.len());
            (vectors as *mut u8).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            let copy = room_below(vectors) as *mut Context;
            copy.write(*context);
            (*copy).vectors = if bytes.is_empty() { 0 } else { vectors };
            &mut *copy
        }
    }
}
