//! Not recently used: four classes by the referenced and dirty bits, and the lowest class leaves
//! first, oldest member first. Each tick clears the referenced bits.

use super::queues::Queues;
use super::{PageId, Policy};

// The bits of a class, which is also the number of its queue.
const DIRTY: usize = 1;
const REFERENCED: usize = 2;

#[derive(Default)]
pub(super) struct Nru {
    classes: Queues<(), 4>,
}

impl Policy for Nru {
    fn insert(&mut self, page: PageId) {
        self.classes.push_back(REFERENCED, page, ());
    }

    fn touch(&mut self, page: PageId) {
        self.classes.requeue(page, |class| class | REFERENCED);
    }

    fn victim(&mut self) -> Option<PageId> {
        self.classes.first_page(0..4)
    }

    fn remove(&mut self, page: PageId) {
        self.classes.remove(page);
    }

    fn set_dirty(&mut self, page: PageId, dirty: bool) {
        self.classes.requeue(page, |class| if dirty { class | DIRTY } else { class & !DIRTY });
    }

    fn tick(&mut self) {
        for class in [REFERENCED, REFERENCED | DIRTY] {
            while self.classes.move_front(class, class & !REFERENCED) {}
        }
    }
}
