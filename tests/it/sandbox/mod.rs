//! The sandbox's own strictness, switches, faults and APIs, over real sockets. Every other test leans on these.

mod caller;
mod operations;
mod requests;

mod authorize;
mod bad_tokens;
mod bodies;
mod campaigns;
mod consent;
mod events;
mod faults;
mod identity;
mod job_sync;
mod job_update;
mod limits;
mod listeners;
mod partner_data;
mod reports;
mod samples;
mod schema;
mod scopes;
mod stubs;
mod tokens;
