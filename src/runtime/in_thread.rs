//! Has each thread serve its own faults, in the handler of the `SIGBUS` that they raise.

use std::io;
use std::sync::Arc;

use crate::engine::Engine;
use crate::sys::fault_signal::{BUS, Refusal};
use crate::sys::lock::RwLock;
use crate::sys::lock_order::IN_THREAD_ENGINES;
use crate::sys::per_process::PerProcess;
use crate::sys::thread::Inside;
use crate::vm::Trap;

static ENGINES: PerProcess<RwLock<Vec<Arc<Engine>>, IN_THREAD_ENGINES>> = PerProcess::new();

pub fn enrol(engine: &Arc<Engine>) -> io::Result<()> {
    let engines = ENGINES.get_or_make(RwLock::default)?;
    let _inside = Inside::enter();
    BUS.catch(serve)?;
    engines.write().push(engine.clone());
    Ok(())
}

pub fn withdraw(engine: &Arc<Engine>, _: &Inside) {
    if let Some(engines) = ENGINES.get() {
        engines.write().retain(|other| !Arc::ptr_eq(other, engine));
    }
}

fn serve(Refusal { address, access, was_present }: Refusal) -> bool {
    let Some(engines) = ENGINES.get() else { return false };
    let _inside = Inside::enter();
    let engines = engines.read();
    let Some(engine) = engines.iter().find(|engine| engine.can_supply(address)).cloned() else {
        return false;
    };
    drop(engines);
    let thread = nix::unistd::gettid().as_raw() as u32;
    let write = access == libc::PROT_WRITE;
    let parts = engine.parts();
    let trap = Trap { address, thread, write, protected: write && was_present };
    parts.hearing.wait_queues().expect("only such an engine is enrolled").wait_after(address, || {
        engine.faults().handle_here(parts, engine.areas(), trap);
        true
    })
}
