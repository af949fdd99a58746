//! Each employer's jobs and campaigns: a few samples, then the latest that calls have created.

use std::collections::{HashMap, VecDeque};

use crate::sandbox::ledger::Bearer;
use crate::sandbox::random;
use crate::sandbox::record::clip;

const MAX_CREATED: usize = 50;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    Job,
    Campaign,
}

#[derive(Clone)]
pub(super) struct Listing {
    pub(super) id: String,
    pub(super) title: String,
}

#[derive(Default)]
pub(in crate::sandbox) struct Listings {
    created: HashMap<(Kind, String), VecDeque<Listing>>,
}

impl Listings {
    pub(super) fn list(&self, kind: Kind, bearer: &Bearer) -> Vec<Listing> {
        let titles: &[&str] = match kind {
            Kind::Job => &["Night Shift Supervisor", "Apprentice Bookkeeper"],
            Kind::Campaign => &["Spring hiring"],
        };
        let samples = bearer.employer.iter().flat_map(|employer| {
            titles.iter().zip(1..).map(|(title, number)| Listing {
                id: format!("{}-{number}", employer.id),
                title: format!("{title} at {}", employer.name),
            })
        });
        samples.chain(self.created.get(&(kind, owner(bearer))).into_iter().flatten().cloned()).collect()
    }

    pub(super) fn create(&mut self, kind: Kind, bearer: &Bearer, title: &str) -> Listing {
        let listing = Listing { id: random::hex(16), title: clip(title) };
        let created = self.created.entry((kind, owner(bearer))).or_default();
        if created.len() == MAX_CREATED {
            created.pop_front();
        }
        created.push_back(listing.clone());
        listing
    }
}

/// A token with no employer acts for its user, or for the client itself.
fn owner(bearer: &Bearer) -> String {
    bearer.employer_id().or(bearer.user.as_deref()).unwrap_or(&bearer.client).to_owned()
}
