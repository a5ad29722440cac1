//! First in, first out, but a page that was referenced goes to the back of the queue instead.

use super::queues::Queues;
use super::{PageId, Policy};

#[derive(Default)]
pub(super) struct SecondChance {
    referenced: Queues<bool>,
}

impl Policy for SecondChance {
    fn insert(&mut self, page: PageId) {
        self.referenced.push_back(0, page, false);
    }

    fn touch(&mut self, page: PageId) {
        self.referenced.update(page, |referenced| *referenced = true);
    }

    fn victim(&mut self) -> Option<PageId> {
        loop {
            let oldest = self.referenced.front(0)?;
            if !std::mem::take(&mut self.referenced[oldest]) {
                return Some(self.referenced.page(oldest));
            }
            self.referenced.move_to_back(0, oldest);
        }
    }

    fn remove(&mut self, page: PageId) {
        self.referenced.remove(page);
    }
}
