//! The swap token, which guarantees that some thread advances.
//!
//! One instruction can need four pages at once. With more threads than frames, each thread could lose
//! one page while it waits for the next, for ever. So one thread at a time holds the token: its faults go
//! first, and their pages are not evicted. A fifth page shows that it has got past an instruction, and the
//! token passes to the thread that has waited longest.

use super::requests::AreaId;
use crate::base::tuning::{TOKEN_AFTER_WAKING, TOKEN_WHILE_WAITING};
use crate::sys::lock::Mutex;
use crate::sys::lock_order::LEAF;
use crate::sys::sched::now;

const PAGES_PER_INSTRUCTION: usize = 4;

type Page = (AreaId, usize);

#[derive(Default)]
pub struct Token(Mutex<Holder, LEAF>);

#[derive(Default)]
struct Holder {
    /// Zero if nobody has it.
    thread: u32,
    pages: Vec<Page>,
    /// The one of them that it waits for.
    awaited: Option<Page>,
    expires: u64,
    /// Some faults wait for memory, so it goes to one of them next.
    is_reserved: bool,
}

impl Token {
    /// Counts a fault towards the holder's pages, or gives its thread the token if that is free.
    pub fn note_fault(&self, thread: u32, page: Page, has_stalled: bool, now: u64) {
        let holder = &mut *self.0.lock();
        let is_new_page = !holder.pages.contains(&page);
        let has_advanced =
            thread == holder.thread && is_new_page && holder.pages.len() == PAGES_PER_INSTRUCTION;
        if has_advanced || now >= holder.expires {
            holder.pages.clear();
            (holder.awaited, holder.expires) = (None, 0);
            holder.thread = if has_stalled || !holder.is_reserved { thread } else { 0 };
        }
        if thread == holder.thread && thread != 0 {
            (holder.awaited, holder.expires) = (Some(page), now + TOKEN_WHILE_WAITING);
            if !holder.pages.contains(&page) {
                holder.pages.push(page);
            }
        }
    }

    /// The faults on `page` are being woken.
    pub fn note_woken(&self, page: Page, now: u64) {
        let mut holder = self.0.lock();
        if holder.awaited.take_if(|awaited| *awaited == page).is_some() {
            holder.expires = now + TOKEN_AFTER_WAKING;
        }
    }

    pub fn reserve_for_stalled(&self, is_reserved: bool) {
        self.0.lock().is_reserved = is_reserved;
    }

    pub fn holder(&self) -> Option<u32> {
        Some(self.0.lock().thread).filter(|&thread| thread != 0)
    }

    /// The offsets in `area` that must stay mapped for the holder.
    pub fn pages_in(&self, area: AreaId) -> Vec<usize> {
        let holder = self.0.lock();
        let pages = holder.pages.iter().filter(|(id, _)| *id == area && now() < holder.expires);
        pages.map(|&(_, offset)| offset).collect()
    }
}
