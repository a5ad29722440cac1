//! What a job's connections know together: its servers, which has each slot, and which are in trouble.
//! A single server is a cluster of one.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use redis::Value;

use super::node::Node;
use super::rehearsal::rehearse;
use super::settings::{Address, Settings};
use crate::base::tuning::remote::{LONGEST_PAUSE, NOTICE_SPACING, TIMEOUT};
use crate::sys::lock::Mutex;
use crate::sys::lock_order::LEAF;
use crate::sys::process::{random_key, report};
use crate::sys::sched::{now, sleep};

const SLOTS: usize = 16384;

pub struct Cluster {
    pub settings: Settings,
    pub name: String,
    /// What the job's keys begin with. It has no braces, so all of a key decides its slot.
    prefix: String,
    is_sharded: bool,
    map: Mutex<Map, LEAF>,
    last_asked: AtomicUsize,
    /// The job is ending: it waits only briefly, and its keys need last only briefly.
    pub is_ending: AtomicBool,
    /// When the user was last told of a wait that is not over.
    noticed_at: AtomicU64,
}

struct Map {
    /// Each node, and whether a wait for it has run out. None is ever removed, so an index names it for good.
    nodes: Vec<(Address, bool)>,
    owners: Vec<u32>,
}

impl Map {
    fn index(&mut self, address: Address) -> usize {
        self.nodes.iter().position(|(known, _)| *known == address).unwrap_or_else(|| {
            self.nodes.push((address, false));
            self.nodes.len() - 1
        })
    }

    /// A node that does not know its endpoint leaves it out, which means that of the node that has answered.
    fn endpoint(&mut self, host: &str, port: u16, informant: usize) -> usize {
        let host =
            if matches!(host, "" | "?") { &self.nodes[informant].0.0 } else { host.trim_matches(['[', ']']) };
        self.index((host.to_owned(), port))
    }

    /// Takes one range of a reply to `CLUSTER SLOTS`: its first and last slot, its primary and its replicas.
    fn learn(&mut self, range: &Value, informant: usize) -> Option<()> {
        let [Value::Int(first), Value::Int(last), nodes @ ..] = range.as_sequence()? else { return None };
        let mut indices = nodes.iter().map(|node| match node.as_sequence()? {
            [Value::BulkString(host), Value::Int(port), ..] => {
                Some(self.endpoint(str::from_utf8(host).ok()?, *port as u16, informant))
            }
            [Value::Nil, Value::Int(port), ..] => Some(self.endpoint("", *port as u16, informant)),
            _ => None,
        });
        let primary = indices.next()??;
        indices.for_each(drop);
        self.owners.get_mut(*first as usize..=*last as usize).map(|owners| owners.fill(primary as u32))
    }
}

fn show((host, port): &Address) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

pub fn eviction_refusal(policy: &str) -> io::Error {
    let remedy = "run `CONFIG SET maxmemory-policy noeviction` there";
    io::Error::new(
        io::ErrorKind::Unsupported,
        format!("its policy {policy} evicts keys, which would lose pages; {remedy}"),
    )
}

impl Cluster {
    /// Fails unless every primary can be reached, lets us do all that we will, and keeps what it is given.
    ///
    /// It waits only once a server has said that its trouble will pass. Silence may mean a wrong URL.
    pub fn discover(url: &str) -> io::Result<Self> {
        use io::ErrorKind::{PermissionDenied, ResourceBusy, Unsupported};
        let mut cluster = Self::new(url)?;
        let mut since = None;
        while let Err(cause) = cluster.survey() {
            let is_passing = match cause.kind() {
                ResourceBusy => true,
                PermissionDenied | Unsupported => false,
                _ => since.is_some(),
            };
            if !is_passing {
                return Err(cause);
            }
            let wait = cluster.settings.wait;
            let waited = Duration::from_nanos(now().saturating_sub(*since.get_or_insert_with(now)));
            if waited >= wait {
                let message = format!("{cause}, even after a wait of {} s", wait.as_secs());
                return Err(io::Error::new(cause.kind(), message));
            }
            cluster.note_wait(&cause, wait - waited);
            sleep(LONGEST_PAUSE);
        }
        cluster.note_recovery();
        Ok(cluster)
    }

    fn new(url: &str) -> io::Result<Self> {
        let settings = Settings::parse(url)?;
        let prefix = format!("pagetide:{:032x}:", u128::from_ne_bytes(random_key()?));
        let map = Mutex::new(Map { nodes: vec![(settings.seed.clone(), false)], owners: vec![0; SLOTS] });
        Ok(Self {
            name: format!("the server at {}", show(&settings.seed)),
            settings,
            prefix,
            is_sharded: false,
            map,
            last_asked: 0.into(),
            is_ending: false.into(),
            noticed_at: 0.into(),
        })
    }

    fn survey(&mut self) -> io::Result<()> {
        self.ask_seed().map_err(|cause| self.blame(0, &cause))?;
        let mut primaries = self.map.lock().owners.clone();
        primaries.sort_unstable();
        primaries.dedup();
        for index in primaries.into_iter().map(|index| index as usize) {
            self.examine(index).map_err(|cause| self.blame(index, &cause))?;
        }
        Ok(())
    }

    fn ask_seed(&mut self) -> io::Result<()> {
        let mut seed = self.connect(0, TIMEOUT)?;
        self.is_sharded = seed.info("cluster", "cluster_enabled")?.as_deref() == Some("1");
        if self.is_sharded {
            self.name = format!("the cluster at {}", show(&self.settings.seed));
        }
        self.learn_slots(0, &mut seed)
    }

    /// A key that no page will have, on the node at `index` if one is soon found.
    fn spare_key(&self, index: usize) -> String {
        let mut keys = (0..SLOTS as u64).map(|count| self.key(u64::MAX - count));
        keys.find(|key| self.owner(key) == index).unwrap_or_else(|| self.key(u64::MAX))
    }

    fn examine(&self, index: usize) -> io::Result<()> {
        let (mut node, wanted) = (self.connect(index, TIMEOUT)?, self.settings.replicas);
        let refuse = |message: String| Err(io::Error::new(io::ErrorKind::Unsupported, message));
        if let Some(policy) = &node.evicts {
            return Err(eviction_refusal(policy));
        }
        if !self.is_sharded && node.info("replication", "role")?.as_deref() == Some("slave") {
            return refuse("it is a replica; name its primary".into());
        }
        match node.info("replication", "connected_slaves")?.and_then(|count| count.parse::<u32>().ok()) {
            Some(found) if found < wanted => {
                refuse(format!("it has {found} replicas; add some, or lower `replicas` from {wanted}"))
            }
            _ => rehearse(&mut node, &self.spare_key(index), self.is_sharded, wanted > 0),
        }
    }

    /// `cause`, with the node that it is about.
    pub fn blame(&self, index: usize, cause: &io::Error) -> io::Error {
        let message = format!("{}: {}", show(&self.address(index)), self.settings.censor(cause.to_string()));
        io::Error::new(cause.kind(), message)
    }

    fn address(&self, index: usize) -> Address {
        self.map.lock().nodes[index].0.clone()
    }

    pub fn connect(&self, index: usize, timeout: Duration) -> io::Result<Node> {
        Node::connect(&self.settings, self.address(index), timeout)
    }

    pub fn key(&self, value: u64) -> String {
        format!("{}{value:x}", self.prefix)
    }

    pub fn owner(&self, key: &str) -> usize {
        if self.is_sharded { self.map.lock().owners[slot(key)] as usize } else { 0 }
    }

    /// The node that a redirection names. Only `MOVED` says that the slot is that node's from now on.
    pub fn follow(&self, details: &str, informant: usize, has_moved: bool) -> Option<usize> {
        let (slot, endpoint) = details.split_once(' ')?;
        let ((host, port), mut map) = (endpoint.rsplit_once(':')?, self.map.lock());
        let index = map.endpoint(host, port.parse().ok()?, informant);
        if has_moved {
            *map.owners.get_mut(slot.parse::<usize>().ok()?)? = index as u32;
        }
        Some(index)
    }

    fn learn_slots(&self, index: usize, node: &mut Node) -> io::Result<()> {
        if self.is_sharded {
            let (ranges, mut map) = (node.ask(redis::cmd("CLUSTER").arg("SLOTS"))?, self.map.lock());
            ranges.as_sequence().into_iter().flatten().for_each(|range| _ = map.learn(range, index));
        }
        Ok(())
    }

    /// Asks who has the slots now. Each call asks another node, since one that is cut off has an old view.
    pub fn refresh(&self, troubled: usize) {
        let count = self.map.lock().nodes.len();
        let mut turns = std::iter::repeat_with(|| self.last_asked.fetch_add(1, Relaxed) % count).take(2);
        if let Some(index) = turns.find(|&index| index != troubled && self.is_sharded) {
            let _ = self.connect(index, TIMEOUT).and_then(|mut node| self.learn_slots(index, &mut node));
        }
    }

    /// Whether the last wait for a node ran out. The next request then does not begin another.
    pub fn is_given_up(&self, index: usize) -> bool {
        self.map.lock().nodes[index].1
    }

    pub fn set_given_up(&self, index: usize, is_given_up: bool) {
        self.map.lock().nodes[index].1 = is_given_up;
    }

    pub fn note_wait(&self, cause: &io::Error, left: Duration) {
        let is_due = |last| (last == 0 || now() - last > NOTICE_SPACING).then(now);
        if self.noticed_at.fetch_update(Relaxed, Relaxed, is_due).is_ok() {
            report(format_args!("waiting up to {} s more for {}: {cause}", left.as_secs() + 1, self.name));
        }
    }

    pub fn note_recovery(&self) {
        if self.noticed_at.swap(0, Relaxed) != 0 {
            report(format_args!("{} answers again", self.name));
        }
    }
}

fn slot(key: &str) -> usize {
    usize::from(crc16::State::<crc16::XMODEM>::calculate(key.as_bytes())) % SLOTS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_and_endpoints_are_as_the_cluster_specification_has_them() {
        assert_eq!(slot("123456789"), 0x31c3);
        let mut map = Map { nodes: vec![(("seed".into(), 1), false)], owners: vec![0; SLOTS] };
        let node = |host, port| Value::Array(vec![host, Value::Int(port)]);
        let (primary, replica) = (node(Value::Nil, 2), node(Value::BulkString(b"::1".into()), 3));
        map.learn(&Value::Array(vec![Value::Int(5), Value::Int(6), primary, replica]), 0).unwrap();
        assert_eq!(map.owners[4..8], [0, 1, 1, 0]);
        assert_eq!(
            Vec::from_iter(map.nodes.iter().map(|node| show(&node.0))),
            ["seed:1", "seed:2", "[::1]:3"]
        );
    }
}
