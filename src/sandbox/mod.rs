//! A simulated Indeed: sign-in screens, a token endpoint and small APIs, steered by a control API.
//!
//! It shares no type or code with the broker, so that a mistake cannot agree with itself.

mod api;
mod authorize;
mod clock;
mod command;
mod control;
mod directory;
mod faults;
mod identity;
mod inject;
mod ledger;
mod listen;
mod random;
mod record;
mod reply;
mod samples;
mod server;
mod signing;
mod switches;
mod throttle;
mod tls;
mod token;
mod world;

pub(crate) use command::{Args, run};
pub(crate) use server::{Options, Sandbox};
