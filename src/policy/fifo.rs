//! First in, first out.

use super::queues::Queues;
use super::{PageId, Policy};

#[derive(Default)]
pub(super) struct Fifo {
    pages: Queues<()>,
}

impl Policy for Fifo {
    fn insert(&mut self, page: PageId) {
        self.pages.push_back(0, page, ());
    }

    fn touch(&mut self, _: PageId) {}

    fn victim(&mut self) -> Option<PageId> {
        self.pages.first_page([0])
    }

    fn remove(&mut self, page: PageId) {
        self.pages.remove(page);
    }
}
