//! The bookkeeping the policies share: a few queues of pages under one index.

use std::hash::BuildHasher;
use std::ops::{Index, IndexMut};

use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;

use super::PageId;

/// Where a page's entry is kept. It stays the same until the page is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Slot(u32);

struct Node<T> {
    page: PageId,
    previous: Slot,
    next: Slot,
    queue: u8,
    state: T,
}

/// `N` queues of pages, each page in at most one and carrying a `T`. Every operation is O(1).
///
/// A page costs 24 bytes while `T` is 4 bytes or less, and 6 to 23 more in the index.
pub(super) struct Queues<T, const N: usize = 1> {
    /// Circular lists, whose sentinels are the first `N` nodes.
    nodes: Vec<Node<T>>,
    index: HashTable<Slot>,
    /// The unused nodes, chained through `next`.
    free: Option<Slot>,
    lengths: [usize; N],
}

impl<T: Default, const N: usize> Default for Queues<T, N> {
    fn default() -> Self {
        let sentinel = |queue: usize| {
            let own = Slot(queue as u32);
            Node { page: PageId(0), previous: own, next: own, queue: queue as u8, state: T::default() }
        };
        Self { nodes: (0..N).map(sentinel).collect(), index: HashTable::new(), free: None, lengths: [0; N] }
    }
}

fn hash(page: PageId) -> u64 {
    FxBuildHasher.hash_one(page)
}

impl<T, const N: usize> Queues<T, N> {
    pub fn len(&self, queue: usize) -> usize {
        self.lengths[queue]
    }

    /// The length of all the queues together.
    pub fn total(&self) -> usize {
        self.index.len()
    }

    pub fn find(&self, page: PageId) -> Option<Slot> {
        self.index.find(hash(page), |&slot| self.page(slot) == page).copied()
    }

    pub fn page(&self, slot: Slot) -> PageId {
        self.node(slot).page
    }

    pub fn queue_of(&self, slot: Slot) -> usize {
        self.node(slot).queue.into()
    }

    /// The entry that has been in `queue` the longest.
    pub fn front(&self, queue: usize) -> Option<Slot> {
        self.next(Self::start(queue))
    }

    pub fn back(&self, queue: usize) -> Option<Slot> {
        self.previous(Self::start(queue))
    }

    /// The entry behind `slot`.
    pub fn next(&self, slot: Slot) -> Option<Slot> {
        Self::entry(self.node(slot).next)
    }

    pub fn previous(&self, slot: Slot) -> Option<Slot> {
        Self::entry(self.node(slot).previous)
    }

    /// The page at the front of the first of `queues` that has one.
    pub fn first_page(&self, queues: impl IntoIterator<Item = usize>) -> Option<PageId> {
        queues.into_iter().find_map(|queue| self.front(queue)).map(|slot| self.page(slot))
    }

    /// Changes the state of `page`, if it is there.
    pub fn update(&mut self, page: PageId, change: impl FnOnce(&mut T)) {
        if let Some(slot) = self.find(page) {
            change(&mut self[slot]);
        }
    }

    /// Adds a page that is in none of the queues.
    pub fn push_back(&mut self, queue: usize, page: PageId, state: T) -> Slot {
        let start = Self::start(queue);
        let node = Node { page, previous: start, next: start, queue: 0, state };
        let slot = match self.free {
            Some(slot) => {
                self.free = Self::entry(self.node(slot).next);
                *self.node_mut(slot) = node;
                slot
            }
            None => {
                let slot = Slot(self.nodes.len().try_into().expect("fewer than 2^32 pages are listed"));
                self.nodes.push(node);
                slot
            }
        };
        self.index.insert_unique(hash(page), slot, |slot| hash(self.nodes[slot.0 as usize].page));
        self.link_after(self.node(start).previous, slot);
        slot
    }

    pub fn move_to_back(&mut self, queue: usize, slot: Slot) {
        self.unlink(slot);
        self.link_after(self.node(Self::start(queue)).previous, slot);
    }

    pub fn move_to_front(&mut self, queue: usize, slot: Slot) {
        self.move_after(Self::start(queue), slot);
    }

    /// Moves `page` to the back of the queue that `choose` picks, given its own, unless they are the same.
    pub fn requeue(&mut self, page: PageId, choose: impl FnOnce(usize) -> usize) {
        let Some(slot) = self.find(page) else { return };
        let queue = choose(self.queue_of(slot));
        if queue != self.queue_of(slot) {
            self.move_to_back(queue, slot);
        }
    }

    /// Moves the front of one queue to the back of another. False if there is none.
    pub fn move_front(&mut self, from: usize, to: usize) -> bool {
        self.front(from).map(|slot| self.move_to_back(to, slot)).is_some()
    }

    pub fn move_before(&mut self, anchor: Slot, slot: Slot) {
        self.move_after(self.node(anchor).previous, slot);
    }

    /// Puts `slot` right behind `anchor`, in `anchor`'s queue.
    pub fn move_after(&mut self, anchor: Slot, slot: Slot) {
        if anchor != slot {
            self.unlink(slot);
            self.link_after(anchor, slot);
        }
    }

    /// Forgets `page`, if it is there.
    pub fn remove(&mut self, page: PageId) {
        let is_page = |slot: &Slot| self.nodes[slot.0 as usize].page == page;
        let Ok(entry) = self.index.find_entry(hash(page), is_page) else { return };
        let (slot, _) = entry.remove();
        self.unlink(slot);
        self.node_mut(slot).next = self.free.unwrap_or(Self::start(0));
        self.free = Some(slot);
        // A small region often has nothing resident, and there may be thousands of them.
        if self.index.is_empty() {
            self.nodes.truncate(N);
            self.nodes.shrink_to_fit();
            self.index = HashTable::new();
            self.free = None;
        }
    }

    /// Forgets the front of `queue`. False if it is empty.
    pub fn remove_front(&mut self, queue: usize) -> bool {
        self.first_page([queue]).map(|page| self.remove(page)).is_some()
    }

    /// The sentinel of `queue`.
    fn start(queue: usize) -> Slot {
        Slot(queue as u32)
    }

    /// `None` for a sentinel.
    fn entry(slot: Slot) -> Option<Slot> {
        (slot.0 as usize >= N).then_some(slot)
    }

    fn node(&self, slot: Slot) -> &Node<T> {
        &self.nodes[slot.0 as usize]
    }

    fn node_mut(&mut self, slot: Slot) -> &mut Node<T> {
        &mut self.nodes[slot.0 as usize]
    }

    fn link_after(&mut self, anchor: Slot, slot: Slot) {
        let Node { next, queue, .. } = *self.node(anchor);
        let node = self.node_mut(slot);
        (node.previous, node.next, node.queue) = (anchor, next, queue);
        self.node_mut(anchor).next = slot;
        self.node_mut(next).previous = slot;
        self.lengths[usize::from(queue)] += 1;
    }

    fn unlink(&mut self, slot: Slot) {
        let Node { previous, next, queue, .. } = *self.node(slot);
        self.node_mut(previous).next = next;
        self.node_mut(next).previous = previous;
        self.lengths[usize::from(queue)] -= 1;
    }
}

impl<T, const N: usize> Index<Slot> for Queues<T, N> {
    type Output = T;

    fn index(&self, slot: Slot) -> &T {
        &self.node(slot).state
    }
}

impl<T, const N: usize> IndexMut<Slot> for Queues<T, N> {
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        &mut self.node_mut(slot).state
    }
}
