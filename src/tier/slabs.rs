//! Compressed blocks, in one array for each class of size.
//!
//! An array has no gaps: its last slot moves into any that is freed, and slots run across the edges of
//! pages. So it wastes less than a page, whatever the order of frees.

use std::io;
use std::ops::Range;

use super::pages::Pages;
use crate::base::tuning::tier::CLASSES;

/// A slot begins with the number of its owner, who must be told when it moves.
const HEAD: usize = size_of::<u32>();

#[derive(Clone, Default)]
struct Class {
    pages: Vec<u32>,
    slots: usize,
}

#[cfg_attr(test, derive(Clone))]
pub struct Slabs {
    pages: Pages,
    /// The difference in size from one class to the next.
    step: usize,
    classes: Vec<Class>,
    /// Scratch space for a slot that moves.
    moving: Vec<u8>,
}

impl Slabs {
    pub fn new(block_size: usize) -> Self {
        let classes = vec![Class::default(); CLASSES + 2];
        Self { pages: Pages::new(), step: block_size / CLASSES, classes, moving: Vec::new() }
    }

    pub fn ram(&self) -> usize {
        self.pages.ram()
    }

    pub fn trim(&mut self) {
        self.pages.trim();
    }

    /// The class for `len` bytes, and the size of its slots.
    fn class(&self, len: usize) -> (usize, usize) {
        let class = (HEAD + len).div_ceil(self.step);
        (class, class * self.step)
    }

    /// Calls `visit` with each piece of a range of a class's array, and its place in that range.
    fn pieces(&mut self, class: usize, range: Range<usize>, mut visit: impl FnMut(&mut [u8], Range<usize>)) {
        let size = self.pages.page_size();
        let mut at = range.start;
        while at < range.end {
            let page = self.classes[class].pages[at / size];
            let len = (size - at % size).min(range.end - at);
            visit(&mut self.pages.bytes(page)[at % size..][..len], at - range.start..at - range.start + len);
            at += len;
        }
    }

    fn write(&mut self, class: usize, at: usize, bytes: &[u8]) {
        self.pieces(class, at..at + bytes.len(), |piece, place| piece.copy_from_slice(&bytes[place]));
    }

    /// Returns the slot.
    pub fn insert(&mut self, owner: u32, bytes: &[u8]) -> io::Result<u32> {
        let (class, size) = self.class(bytes.len());
        let slot = self.classes[class].slots;
        while self.classes[class].pages.len() * self.pages.page_size() < (slot + 1) * size {
            self.classes[class].pages.push(self.pages.take()?);
        }
        self.classes[class].slots += 1;
        self.write(class, slot * size, &owner.to_ne_bytes());
        self.write(class, slot * size + HEAD, bytes);
        Ok(slot as u32)
    }

    /// Copies the bytes in `slot` to `out`, which has their length.
    pub fn read(&mut self, slot: u32, out: &mut [u8]) {
        let (class, size) = self.class(out.len());
        let start = slot as usize * size + HEAD;
        self.pieces(class, start..start + out.len(), |piece, place| out[place].copy_from_slice(piece));
    }

    /// Returns the owner whose bytes are now in `slot`, if there is one.
    pub fn remove(&mut self, slot: u32, len: usize) -> Option<u32> {
        let (class, size) = self.class(len);
        let last = self.classes[class].slots - 1;
        let moved =
            if slot as usize == last { None } else { Some(self.move_slot(class, last, slot as usize)) };
        let needed = (last * size).div_ceil(self.pages.page_size());
        self.classes[class].slots = last;
        for page in self.classes[class].pages.drain(needed..) {
            self.pages.give_back(page);
        }
        moved
    }

    /// Returns the slot's owner.
    fn move_slot(&mut self, class: usize, from: usize, to: usize) -> u32 {
        let size = class * self.step;
        let mut bytes = std::mem::take(&mut self.moving);
        bytes.clear();
        self.pieces(class, from * size..(from + 1) * size, |piece, _| bytes.extend_from_slice(piece));
        self.write(class, to * size, &bytes);
        self.moving = bytes;
        u32::from_ne_bytes(*self.moving.first_chunk().expect("a slot has a head"))
    }
}
