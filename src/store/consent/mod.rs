//! Consent links, and the sign-ins that are under way for them.
//!
//! A transaction that changes a link or one of its flows takes the link's lock before any other.

mod flows;
mod links;
mod outcome;

use aws_lc_rs::digest;

pub use flows::{FLOW_LIFETIME, Flow, FlowSecrets, Stage};
pub use links::{Link, LinkState, Outcome, Picker, Terms};
pub use outcome::{Consented, Kept, Saved};

use crate::base::text;

/// SHA-256 of a random value, in hex. It finds a row, and does not give the value back.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Digest(String);

impl Digest {
    pub fn of(value: &str) -> Self {
        Self(text::hex(digest::digest(&digest::SHA256, value.as_bytes()).as_ref()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl std::str::FromStr for Digest {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let valid = text.len() == 64 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
        valid.then(|| Self(text.into())).ok_or(())
    }
}
