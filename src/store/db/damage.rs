//! Reports a damaged row once, so that the work on all other rows can go on.

use std::collections::BTreeSet;
use std::sync::Mutex;

use crate::base::lock;

const MAX_REMEMBERED: usize = 1000;

static REPORTED: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

/// `what` names the row and the value, and does not quote the value.
pub fn report(what: &str) {
    let mut reported = lock(&REPORTED);
    if reported.len() < MAX_REMEMBERED && reported.insert(what.into()) {
        tracing::error!(what, "a row of the store is damaged; `indeed-broker doctor` checks every grant");
    }
}

/// How many this process has come across.
pub fn count() -> usize {
    lock(&REPORTED).len()
}
