//! Tries each command that a job will need, before any page depends on it.

use std::io;

use redis::{Value, cmd};

use super::node::{Node, name_of};
use super::refusal::explain;
use crate::base::tuning::remote::LAST_EXPIRY;

/// `key` is one of the job's that no page will have.
pub fn rehearse(node: &mut Node, key: &str, is_sharded: bool, has_replicas: bool) -> io::Result<()> {
    let expiry = LAST_EXPIRY.as_millis() as u64;
    let mut commands = vec![
        cmd("SET").arg(key).arg("trial").arg("PX").arg(expiry).clone(),
        cmd("GETRANGE").arg(key).arg(0).arg(0).clone(),
        cmd("PEXPIRE").arg(key).arg(expiry).clone(),
        cmd("DEL").arg(key).clone(),
    ];
    commands.extend(has_replicas.then(|| cmd("WAIT").arg(0).arg(1).clone()));
    commands.extend(is_sharded.then(|| cmd("ASKING")));
    for command in &commands {
        let Value::ServerError(refusal) = node.exchange(command)? else { continue };
        let name = name_of(command);
        let cause = explain(name, &refusal);
        match cause.kind() {
            io::ErrorKind::PermissionDenied | io::ErrorKind::ResourceBusy => return Err(cause),
            _ if refusal.code() == "ERR" => {
                let message = format!("it refuses {name} ({cause}); use a server that has that command");
                return Err(io::Error::new(io::ErrorKind::Unsupported, message));
            }
            // A server checks the command and the user's rights before the slot or its own state, and a job
            // can cope with those.
            _ => {}
        }
    }
    Ok(())
}
