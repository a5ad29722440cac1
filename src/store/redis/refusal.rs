//! What a server's refusal means for us.

use std::io::{self, ErrorKind};

use redis::ServerError;

use crate::store::choice::PASSWORD;

const PASSING: [&str; 7] =
    ["TRYAGAIN", "CLUSTERDOWN", "LOADING", "MASTERDOWN", "READONLY", "BUSY", "NOREPLICAS"];
const RIGHTS: &str = "~pagetide:* +set +getrange +del +pexpire +info +select +wait +asking +cluster|slots";

/// `refusal` of `command` as an error. Its kind is `ResourceBusy` if the trouble passes by itself,
/// `PermissionDenied` if it is about the user, and `StorageFull` if the server is.
pub fn explain(command: &str, refusal: &ServerError) -> io::Error {
    let details = refusal.details().unwrap_or_default().trim_end_matches('.');
    let words = format!("{} {details}", refusal.code());
    match refusal.code() {
        code if PASSING.contains(&code) => io::Error::new(ErrorKind::ResourceBusy, words),
        // This is the answer to whatever comes first, which is usually the login.
        "ERR" if details.starts_with("max number of clients") => {
            io::Error::new(ErrorKind::ResourceBusy, words)
        }
        "OOM" => io::Error::new(ErrorKind::StorageFull, words),
        "NOPERM" => {
            let message = format!("it refuses {command} ({words}); run `ACL SETUSER USER {RIGHTS}` there");
            io::Error::new(ErrorKind::PermissionDenied, message)
        }
        code if command == "AUTH" || matches!(code, "NOAUTH" | "WRONGPASS") => {
            let remedy = format!("give a user who may use it in the URL, and the password in {PASSWORD}");
            io::Error::new(ErrorKind::PermissionDenied, format!("it refuses the login ({words}); {remedy}"))
        }
        _ => io::Error::other(words),
    }
}
