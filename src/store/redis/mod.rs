//! Reaches Valkey and Redis servers, with the `redis` crate's commands and parser.
//!
//! Commands are routed here and not by the crate's cluster client, because `WAIT` vouches only for what was
//! written on its own connection, and because each kind of trouble has its own answer.

mod client;
mod cluster;
pub mod direct;
mod job;
mod lobby;
mod node;
pub mod proxy;
mod refusal;
mod rehearsal;
mod settings;
mod stream;
mod tls;
