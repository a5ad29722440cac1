//! Gets a batch of commands to the nodes that have their keys, whatever happens to those meanwhile.
//!
//! Every command can be repeated: a value never changes, and its key is never used again.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redis::{Value, cmd};

use super::cluster::{Cluster, eviction_refusal};
use super::node::{Node, Reply, nonsense};
use super::refusal::explain;
use crate::base::tuning::remote::*;
use crate::store::remote::link::{Body, Part, Sink};
use crate::sys::sched::{now, sleep};

#[derive(Clone, Copy)]
pub enum Verb<'a> {
    Set(Body<'a>),
    GetRange,
    Renew,
    Delete,
}

impl Verb<'_> {
    fn name(self) -> &'static str {
        match self {
            Self::Set(_) => "SET",
            Self::GetRange => "GETRANGE",
            Self::Renew => "PEXPIRE",
            Self::Delete => "DEL",
        }
    }
}

/// A command that has yet to succeed, and the node that an `ASK` has sent it to for this once.
type Pending = (usize, Option<usize>);

pub struct Client {
    cluster: Arc<Cluster>,
    haste: bool,
    nodes: BTreeMap<usize, Node>,
}

/// One try at a batch.
struct Round<'a> {
    cluster: &'a Cluster,
    verb: Verb<'a>,
    parts: &'a [Part],
    again: Vec<Pending>,
    /// A node, and why it must be waited for.
    trouble: Option<(usize, io::Error)>,
    failure: Option<io::Error>,
}

impl Round<'_> {
    fn send(&self, node: &mut Node, commands: &[Pending]) -> io::Result<()> {
        let expiry = self.cluster.settings.expiry;
        let expiry = if self.cluster.is_ending.load(Relaxed) { expiry.min(LAST_EXPIRY) } else { expiry };
        let expiry = expiry.as_millis().to_string();
        if let (Verb::Set(_), Some(policy)) = (self.verb, &node.evicts) {
            return Err(eviction_refusal(policy));
        }
        for &(index, asked) in commands {
            let (key, bytes) = (self.cluster.key(self.parts[index].value), &self.parts[index].bytes);
            if asked.is_some() {
                node.queue(&cmd("ASKING"));
            }
            match self.verb {
                // The crate would copy a value twice to frame it. Here it is sealed as it is sent.
                Verb::Set(body) => {
                    write!(node, "*5\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${}\r\n", key.len(), bytes.len())?;
                    body(index, node)?;
                    write!(node, "\r\n$2\r\nPX\r\n${}\r\n{expiry}\r\n", expiry.len())?;
                }
                Verb::GetRange => node.queue(cmd("GETRANGE").arg(key).arg(bytes.start).arg(bytes.end - 1)),
                Verb::Renew => node.queue(cmd("PEXPIRE").arg(key).arg(&expiry)),
                Verb::Delete => node.queue(cmd("DEL").arg(key)),
            }
        }
        node.flush()
    }

    /// Takes the replies. Returns the commands that are to be tried again.
    fn receive(
        &mut self,
        at: usize,
        node: &mut Node,
        commands: &[Pending],
        sink: Sink<'_>,
    ) -> io::Result<Vec<Pending>> {
        let (mut again, mut has_written) = (Vec::new(), false);
        let longest = commands.iter().map(|&(index, _)| self.parts[index].bytes.len()).max();
        let mut buffer = vec![0; longest.filter(|_| matches!(self.verb, Verb::GetRange)).unwrap_or(0)];
        for &(index, asked) in commands {
            if asked.is_some() {
                node.receive(&mut buffer)?;
            }
            let refusal = match (node.receive(&mut buffer)?, self.verb) {
                (Reply::Line(Value::ServerError(refusal)), _) => refusal,
                (Reply::String(bytes), Verb::GetRange) => {
                    sink(index, bytes);
                    continue;
                }
                (Reply::Line(Value::Okay), Verb::Set(_))
                | (Reply::Line(Value::Int(_)), Verb::Renew | Verb::Delete) => {
                    has_written = matches!(self.verb, Verb::Set(_));
                    continue;
                }
                _ => return Err(nonsense()),
            };
            let code = refusal.code();
            let cause = explain(self.verb.name(), &refusal);
            if matches!(code, "MOVED" | "ASK") {
                let details = refusal.details().unwrap_or_default();
                let target = self.cluster.follow(details, at, code == "MOVED").ok_or(cause)?;
                again.push((index, (code == "ASK").then_some(target)));
                continue;
            }
            // A read that fails is the end of the job, so it waits unless the page is known to be lost.
            let must_succeed = matches!(self.verb, Verb::GetRange) && code != "WRONGTYPE";
            if must_succeed || cause.kind() == io::ErrorKind::ResourceBusy {
                // With a new connection, a name that has moved to another server is looked up again.
                return Err(cause);
            }
            self.failure = Some(self.cluster.blame(at, &cause));
        }
        if has_written && self.cluster.settings.replicas > 0 {
            self.wait_for_replicas(node)?;
        }
        Ok(again)
    }

    fn wait_for_replicas(&self, node: &mut Node) -> io::Result<()> {
        let wanted = self.cluster.settings.replicas;
        for _ in 0..REPLICA_WAITS {
            let reply = node.ask(cmd("WAIT").arg(wanted).arg(TIMEOUT.as_millis() as u64 / 2))?;
            if matches!(reply, Value::Int(count) if count >= wanted.into()) {
                return Ok(());
            }
        }
        Err(io::Error::other(format!("fewer than {wanted} of its replicas have the pages")))
    }

    fn note_error(&mut self, at: usize, commands: &[Pending], cause: io::Error) {
        use io::ErrorKind::{InvalidInput, Unsupported};
        let cause = self.cluster.blame(at, &cause);
        self.again.extend(commands.iter().map(|&(index, _)| (index, None)));
        match cause.kind() {
            InvalidInput | Unsupported => self.failure = Some(cause),
            // A login that has worked can work again, once a server that has restarted is set up.
            _ => self.trouble = Some((at, cause)),
        }
    }

    /// Every node gets its commands before any is listened to.
    fn run(
        &mut self,
        nodes: &mut BTreeMap<usize, Node>,
        pending: &[Pending],
        timeout: Duration,
        sink: Sink<'_>,
    ) {
        let (cluster, mut by_node, mut sent) = (self.cluster, BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for &(index, asked) in pending {
            let at = asked.unwrap_or_else(|| cluster.owner(&cluster.key(self.parts[index].value)));
            by_node.entry(at).or_default().push((index, asked));
        }
        for (at, commands) in by_node {
            let node = nodes.remove(&at).map_or_else(|| cluster.connect(at, timeout), Ok);
            match node.and_then(|mut node| self.send(&mut node, &commands).map(|()| node)) {
                Ok(node) => sent.push((at, node, commands)),
                Err(cause) => self.note_error(at, &commands, cause),
            }
        }
        for (at, mut node, commands) in sent {
            match self.receive(at, &mut node, &commands, sink) {
                Ok(again) => {
                    self.again.extend(again);
                    cluster.set_given_up(at, false);
                    nodes.insert(at, node);
                }
                Err(cause) => self.note_error(at, &commands, cause),
            }
        }
    }
}

impl Client {
    pub fn new(cluster: Arc<Cluster>, haste: bool) -> Self {
        Self { cluster, haste, nodes: BTreeMap::new() }
    }

    pub fn run(&mut self, verb: Verb<'_>, parts: &[Part], sink: Sink<'_>) -> io::Result<()> {
        let (cluster, timeout) = (&*self.cluster, if self.haste { HASTY_TIMEOUT } else { TIMEOUT });
        let mut pending: Vec<_> = (0..parts.len()).map(|index| (index, None)).collect();
        let (mut waited, mut last, mut rounds) = (Duration::ZERO, now(), 0);
        loop {
            let mut round = Round { cluster, verb, parts, again: Vec::new(), trouble: None, failure: None };
            round.run(&mut self.nodes, &pending, timeout, sink);
            (pending, rounds) = (round.again, rounds + 1);
            round.failure.map_or(Ok(()), Err)?;
            if pending.is_empty() {
                if waited >= NOTICE_AFTER {
                    cluster.note_recovery();
                }
                return Ok(());
            }
            let circling = || {
                (rounds > FREE_ROUNDS).then(|| (0, io::Error::other("its nodes disagree on who has a slot")))
            };
            let Some((at, cause)) = round.trouble.or_else(circling) else { continue };
            if self.haste {
                return Err(cause);
            }
            // A job that was suspended has not been waiting.
            waited += Duration::from_nanos(now() - std::mem::replace(&mut last, now())).min(LONGEST_ROUND);
            let wait = cluster.settings.wait.min(if cluster.is_ending.load(Relaxed) {
                LAST_WAIT
            } else {
                Duration::MAX
            });
            // A connection that has lain idle may have been closed, which the first round only finds out.
            if rounds > 1 && (waited >= wait || cluster.is_given_up(at)) {
                cluster.set_given_up(at, true);
                cluster.refresh(at);
                return Err(io::Error::other(format!("{cause}, even after a wait of {} s", wait.as_secs())));
            }
            if waited >= NOTICE_AFTER {
                cluster.note_wait(&cause, wait.saturating_sub(waited));
            }
            sleep((waited / 4).min(LONGEST_PAUSE));
            cluster.refresh(at);
        }
    }
}
