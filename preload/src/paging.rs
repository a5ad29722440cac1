//! A process's pager, out of the program's reach.
//!
//! Programs close descriptors that they do not know, and closing the pager's would turn evicted pages
//! into zeros. So the pager is built on a thread that has a descriptor table of its own, and every
//! call into it runs there.

use std::io;
use std::sync::Arc;

use pagetide::internals::{Heap, Runner, Worker, builder_without_client, leave_descriptors};

use crate::journal::Journal;
use crate::pins::{PinTable, Pins};
use crate::settings::Settings;

pub struct Paging {
    pub heap: Heap,
    pub service: &'static Worker,
    pin_table: PinTable,
    journal: Option<Arc<Journal>>,
}

impl Paging {
    /// The pager's table gets copies of the descriptors `kept`, and of no others.
    pub fn start(settings: &Settings, kept: &[i32]) -> io::Result<Self> {
        let service = Worker::start("pagetide-heap")?;
        <dyn Runner>::call(service, || {
            leave_descriptors(kept)?;
            let builder = builder_without_client()
                .budget(settings.budget)
                .disable(pagetide::Mechanism::SignalFaults)
                .disable(pagetide::Mechanism::InThreadFaults)
                .store(&settings.store)
                .compress(settings.compresses);
            let pager =
                settings.swap_dir.iter().fold(builder, |builder, dir| builder.swap_dir(dir)).build()?;
            let journal = settings.journal.as_ref().and_then(|path| Journal::start(path, &pager));
            let heap = Heap::new(pager, service);
            heap.expect_forks();
            Ok(Self { heap, service, pin_table: PinTable::default(), journal })
        })
    }

    pub fn pins(&self) -> Pins<'_> {
        Pins { table: &self.pin_table, heap: &self.heap, service: self.service }
    }

    pub fn record_last_sample(&self) {
        if let Some(journal) = &self.journal {
            self.service.run(&mut || journal.record());
        }
    }
}
