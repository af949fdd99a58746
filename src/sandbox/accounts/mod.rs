//! What each employer has at Indeed. A token reaches one account, and no other.

mod account;
mod campaign;
mod job;

use std::collections::{HashMap, VecDeque};

pub(super) use self::account::{Account, Report};
pub(super) use self::campaign::{Budget, Campaign, Status};
pub(super) use self::job::{Details, Job, Location, Salary, Source};
use super::ledger::Bearer;

/// Past this, the accounts that were first changed go back to their samples.
const MAX_TOTAL_BYTES: usize = 256 << 20;

/// A token with no employer acts for its user, or for the client itself.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Owner {
    Employer(String),
    User(String),
    Client(String),
}

impl Owner {
    fn of(bearer: &Bearer) -> Self {
        match (&bearer.employer, &bearer.user) {
            (Some(employer), _) => Self::Employer(employer.id.clone()),
            (None, Some(user)) => Self::User(user.clone()),
            (None, None) => Self::Client(bearer.client.clone()),
        }
    }
}

/// Only an account that has been changed takes memory. The others are made from the samples when read.
#[derive(Default)]
pub(super) struct Accounts {
    /// Each with its size.
    changed: HashMap<Owner, (Account, usize)>,
    oldest_first: VecDeque<Owner>,
    bytes: usize,
    /// Sponsored Jobs calls, by month.
    billed: HashMap<(Owner, String), u64>,
}

impl Accounts {
    pub(super) fn read<T>(&self, bearer: &Bearer, read: impl FnOnce(&Account) -> T) -> T {
        match self.changed.get(&Owner::of(bearer)) {
            Some((account, _)) => read(account),
            None => read(&Account::sample(bearer.employer.as_ref())),
        }
    }

    pub(super) fn change<T>(&mut self, bearer: &Bearer, change: impl FnOnce(&mut Account) -> T) -> T {
        let (account, bytes) = self.changed.entry(Owner::of(bearer)).or_insert_with_key(|owner| {
            self.oldest_first.push_back(owner.clone());
            (Account::sample(bearer.employer.as_ref()), 0)
        });
        let result = change(account);
        self.bytes -= std::mem::replace(bytes, account.bytes());
        self.bytes += *bytes;
        while self.bytes > MAX_TOTAL_BYTES
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.bytes -= self.changed.remove(&oldest).map_or(0, |(_, bytes)| bytes);
        }
        result
    }

    pub(super) fn bill(&mut self, bearer: &Bearer, month: String) {
        *self.billed.entry((Owner::of(bearer), month)).or_default() += 1;
    }

    pub(super) fn billed(&self, bearer: &Bearer, month: String) -> u64 {
        self.billed.get(&(Owner::of(bearer), month)).copied().unwrap_or(0)
    }
}
