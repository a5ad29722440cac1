//! The ceiling, on the simulation's clock. `sim::process` has the races for credit.

use std::time::Duration;

use super::{Bank, Credit, RESERVE};
use crate::base::tuning::{FAVOUR, OVERDRAFT_PATIENCE};
use crate::sim::seeds;
use crate::sys::sched::sleep;

/// Runs `test` on three accounts, under a ceiling of twice the reserve.
fn with_accounts(test: fn([Credit; 3])) {
    let play = move || {
        // SAFETY: all zeros is a new one.
        let bank = &*Box::leak(unsafe { Box::<Bank>::new_zeroed().assume_init() });
        bank.ceiling.set(Some(2 * RESERVE));
        test([(); 3].map(|()| Credit::new(bank, bank.open_account(None, |_| Some(true), |_| ()).unwrap())));
        seeds::Events::new()
    };
    seeds::check(|seed| seeds::run(seed, play), 2, &[]);
}

#[test]
fn the_last_of_the_memory_goes_to_one_process_at_a_time() {
    with_accounts(|[first, second, third]| {
        let _most = third.try_overdraw(RESERVE, &mut None).unwrap();
        let _some = first.try_overdraw(1, &mut None).unwrap();
        assert!(second.try_overdraw(1, &mut None).is_none());
        let _more = first.try_overdraw(1, &mut None).unwrap();
        sleep(Duration::from_nanos(2 * FAVOUR));
        let _rest = second.try_overdraw(RESERVE - 2, &mut None).unwrap();
        assert!(second.try_overdraw(1, &mut None).is_none());
    });
}

#[test]
fn a_process_waits_at_the_ceiling_for_as_long_as_others_end() {
    with_accounts(|[waiting, ending, later]| {
        let bank = waiting.bank();
        let mut refused_at = None;
        let mut is_refused_after = |nanoseconds| {
            sleep(Duration::from_nanos(nanoseconds));
            (0..2).all(|_| waiting.try_overdraw(3 * RESERVE, &mut refused_at).is_none())
        };
        assert!(is_refused_after(0) && !bank.ceiling.is_reached());
        assert!(is_refused_after(OVERDRAFT_PATIENCE / 4 * 3) && bank.ceiling.is_reached());
        bank.close_dead_accounts(|number, _| number == ending.number());
        assert!(is_refused_after(OVERDRAFT_PATIENCE / 4 * 3));
        assert!(!is_refused_after(OVERDRAFT_PATIENCE / 2));
        assert!(later.try_overdraw(3 * RESERVE, &mut None).is_some());
        bank.ceiling.note_relieved();
        assert!(later.try_overdraw(3 * RESERVE, &mut None).is_none());
    });
}

#[test]
fn a_request_that_ends_after_it_was_forgotten_leaves_nothing_behind() {
    with_accounts(|[credit, ..]| {
        let requests = (credit.post_need(RESERVE), credit.try_overdraw(1, &mut None).unwrap());
        credit.forget_requests();
        drop(requests);
        let balance = credit.balance();
        assert_eq!((balance.needs, balance.total), (0, 0));
    });
}
