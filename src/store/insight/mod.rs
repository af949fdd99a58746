//! The queries behind the admin API, the dashboard and webhooks.

mod choice;
mod history;
mod outbox;
mod overview;
mod roster;

pub use choice::{Choice, Chosen};
pub use history::Event;
pub use outbox::{Fate, Message};
pub use overview::Condition;
pub use roster::{Denial, Membership, RosterFilter};
