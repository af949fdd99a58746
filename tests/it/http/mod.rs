//! The proxy between a caller and an upstream that the tests script, in both HTTP versions on both sides.

pub mod rig;

mod bad_tokens;
mod callers;
mod clients;
mod connections;
mod cut_short;
mod egress;
mod fidelity;
mod graphql;
mod limits;
mod listeners;
mod property;
mod replay;
mod selection;
mod streaming;
mod throttling;
mod timeouts;
