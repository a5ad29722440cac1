//! Finds out at the start that `--memory` is more than can be had.

use pagetide::internals::format_size;

use super::tree::Room;
use super::tuning::LEAST_LIMIT;

/// If `room` cannot honour `asked`: what it can, and the line that says so.
pub fn lower(asked: usize, room: Room) -> Option<(usize, String)> {
    let most = room.limit.saturating_sub(room.used).max(LEAST_LIMIT);
    if asked <= most {
        return None;
    }
    let [asked, left, limit] = [asked, most, room.limit].map(|bytes| format_size(bytes as u64));
    let (place, remedy) = match room.is_cgroup {
        true => (format!("of the container's limit of {limit}"), "raise that limit, or leave the flag out"),
        false => ("on this machine".to_owned(), "leave the flag out to have what is available"),
    };
    Some((most, format!("--memory {asked} is lowered to the {left} that is left {place}; {remedy}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_left_of_the_limit_can_be_had() {
        let room = Room { limit: 256 << 20, used: 6 << 20, overhead: 6 << 20, kernel: 0, is_cgroup: true };
        assert_eq!(lower(250 << 20, room), None);
        let (most, line) = lower(256 << 20, room).unwrap();
        assert_eq!(most, 250 << 20);
        assert!(
            line.contains("lowered to the 250 MiB that is left of the container's limit of 256 MiB"),
            "{line}"
        );
    }
}
