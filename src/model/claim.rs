//! Whether a process may begin a token request now. The store and the simulation both ask here.

use std::time::Duration;

use super::app_health::{Admission, AppHealth};
use super::choice::{Candidate, NextStep, StoredRefusal};
use super::grant::GrantState;
use super::health::GrantHealth;
use super::lease::{LeaseRequest, LeaseRules, Priority};
use super::time::{CLOCK_SLACK_MS, time_until};
use super::token::{AccessToken, TokenNeed};
use crate::base::{Moment, millis};

/// A process that waits for a lease asks again within these bounds, sooner while the lease is young.
const MIN_POLL: Duration = Duration::from_millis(15);
const MAX_POLL: Duration = Duration::from_millis(250);
/// How long a reservation keeps others back. Well above the time between its owner's claims.
const RESERVATION_LIFETIME: Duration = Duration::from_secs(1);
/// Work with time to spare leaves an expired lease alone for this many takeover delays.
const BACKGROUND_DELAYS: u32 = 12;
const KEEP_ALIVE_POSTPONEMENT: Duration = Duration::from_secs(60);

pub struct Holder {
    pub process: HolderProcess,
    pub started_at: i64,
    pub expires_at: i64,
    /// The lease was due for a takeover, and another process has given its holder a grace period.
    pub in_grace: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HolderProcess {
    /// The one that asks. Its scheduler never has two requests under one lease, so the row is left over.
    This,
    Dead,
    MayLive,
}

/// The most urgent request that waits for a lease, on any replica.
#[derive(Clone, Copy, Debug)]
pub struct Reservation {
    pub is_ours: bool,
    pub rank: i64,
    pub expires_at: i64,
}

/// What a claim reads, under the grant's lock.
pub struct ClaimState<'a> {
    pub candidate: &'a Candidate,
    /// Absent for an app's own credentials.
    pub grant: Option<&'a GrantHealth>,
    pub app: &'a AppHealth,
    pub holder: Option<&'a Holder>,
    pub reservation: Option<Reservation>,
    /// For how long this process has seen the store answer without a break.
    pub steady_for: Duration,
    /// How long ago it saw the database server change, if it has.
    pub since_server_change: Option<Duration>,
    pub now: i64,
    pub moment: Moment,
}

pub enum Decision {
    /// `interrupts` if another process held the lease, so that the outcome of its request is unknown.
    Take {
        is_one_at_a_time: bool,
        interrupts: bool,
    },
    Leave(NoLease, Option<LeaseWrite>),
}

impl Decision {
    /// Whether the claimant will ask for this lease again soon, and so keeps its reservation.
    pub fn still_waits(&self) -> bool {
        matches!(self, Self::Leave(NoLease::Deferred(Deferral::Lease(_)), _))
    }
}

/// Why no request is made now.
pub enum NoLease {
    /// Another process got the token meanwhile.
    Ready(AccessToken),
    Refused(StoredRefusal),
    /// The grant is gone, or the work is no longer due.
    Needless,
    Deferred(Deferral),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deferral {
    /// Ask for this lease again after this time.
    Lease(Duration),
    /// Its holder has gone silent, and is left alone for this much longer.
    Takeover(Duration),
    /// The app takes no request of this priority for this long.
    App(Duration),
    /// The app may rotate, so its grants have one lane.
    OneLane,
}

impl Deferral {
    /// Another request has the app's one-at-a-time lease.
    pub const ONE_AT_A_TIME: Self = Self::App(Duration::from_millis(100));
}

/// What a claim writes although it takes no lease.
pub enum LeaseWrite {
    Reserve {
        rank: i64,
        until: i64,
    },
    SetEnd {
        until: i64,
        in_grace: bool,
    },
    /// So that a grant which awaits a takeover does not crowd out those that are due after it.
    PostponeKeepAlive {
        until: i64,
    },
}

impl ClaimState<'_> {
    pub fn risks_grant(&self) -> bool {
        self.grant.is_some() && self.app.may_rotate()
    }

    pub fn decide(&self, request: &LeaseRequest, rules: LeaseRules) -> Decision {
        let leave = |reason: NoLease| Decision::Leave(reason, None);
        match self.candidate.next_step(request.need, self.moment) {
            NextStep::Use(token) => return leave(NoLease::Ready(token.clone())),
            NextStep::Skip(refusal) => return leave(NoLease::Refused(refusal.clone())),
            NextStep::Request if self.is_needless(request.need) => return leave(NoLease::Needless),
            NextStep::Request => {}
        }
        if request.lanes > 1 && self.risks_grant() {
            return defer(Deferral::OneLane, None);
        }
        let is_one_at_a_time = match self.app.admit(request.priority, self.risks_grant(), self.now) {
            Admission::After(pause) => return defer(Deferral::App(pause), None),
            admission => admission == Admission::OneAtATime,
        };
        let recovering = self.since_server_change.is_some_and(|time| time < rules.recovery_time());
        if recovering && self.risks_grant() {
            return defer(Deferral::Lease(MAX_POLL), None);
        }
        let holder = self.holder.filter(|holder| holder.process != HolderProcess::This);
        let living = holder.filter(|holder| holder.process == HolderProcess::MayLive);
        if let Some(wait) = living.and_then(|holder| self.wait_for(holder, request.priority, rules)) {
            return wait;
        }
        if self.is_outranked(request.priority) {
            return defer(Deferral::Lease(2 * MIN_POLL), None);
        }
        Decision::Take { is_one_at_a_time, interrupts: holder.is_some() }
    }

    fn is_needless(&self, need: TokenNeed) -> bool {
        self.grant.is_some_and(|grant| match need {
            TokenNeed::Due => !grant.due_in(self.now).is_zero(),
            TokenNeed::Import => grant.state != GrantState::Importing,
            _ => false,
        })
    }

    /// `None` if the lease can be taken from `holder`.
    fn wait_for(&self, holder: &Holder, priority: Priority, rules: LeaseRules) -> Option<Decision> {
        let (now, poll) = (self.now, Deferral::Lease(MAX_POLL));
        let set_end =
            |time: Duration, in_grace| Some(LeaseWrite::SetEnd { until: now + millis(time), in_grace });
        // The clock has gone back. A holder that lives renews within this time.
        if holder.expires_at > now + millis(rules.length) + CLOCK_SLACK_MS {
            return Some(defer(poll, set_end(rules.length, false)));
        }
        if holder.expires_at > now {
            let age = Duration::from_millis(now.saturating_sub(holder.started_at).try_into().unwrap_or(0));
            return Some(defer(Deferral::Lease((age / 4).clamp(MIN_POLL, MAX_POLL)), self.reserve(priority)));
        }
        let grant = self.grant?;
        let has_time = priority.rank(now).is_none() && !grant.is_near_expiry(now);
        let delay = match (self.risks_grant(), has_time) {
            (false, _) => Duration::ZERO,
            (true, false) => rules.takeover_delay,
            (true, true) => rules.takeover_delay.saturating_mul(BACKGROUND_DELAYS),
        };
        let left = time_until(holder.expires_at.saturating_add(millis(delay)), delay, now);
        if !left.is_zero() && (has_time || !holder.in_grace) {
            let postpone =
                LeaseWrite::PostponeKeepAlive { until: now + millis(left.min(KEEP_ALIVE_POSTPONEMENT)) };
            return Some(defer(
                Deferral::Takeover(left),
                (priority == Priority::KeepAlive).then_some(postpone),
            ));
        }
        // The delay also passes during an outage, when no holder can save. So the holder gets half a lease more,
        // from a write that proves that it could, with no outage in between.
        if !holder.in_grace {
            return Some(defer(poll, set_end(rules.length / 2, true)));
        }
        (self.steady_for < rules.length / 2).then(|| defer(poll, None))
    }

    /// The reservation that stands, with the time that it has left.
    fn standing_reservation(&self) -> Option<(Reservation, Duration)> {
        let left = time_until(self.reservation?.expires_at, RESERVATION_LIFETIME, self.now);
        self.reservation.zip(Some(left).filter(|left| !left.is_zero()))
    }

    fn is_outranked(&self, priority: Priority) -> bool {
        self.standing_reservation().is_some_and(|(other, _)| {
            !other.is_ours && priority.rank(self.now).is_none_or(|rank| other.rank < rank)
        })
    }

    /// Without a reservation, a busy replica would take the lease again the moment that it gave it back.
    fn reserve(&self, priority: Priority) -> Option<LeaseWrite> {
        let rank =
            priority.rank(self.now).filter(|_| self.grant.is_some() && !self.is_outranked(priority))?;
        let is_in_place = self.standing_reservation().is_some_and(|(ours, left)| {
            ours.is_ours
                && left > RESERVATION_LIFETIME / 2
                && ours.rank <= rank + millis(RESERVATION_LIFETIME)
        });
        (!is_in_place).then(|| LeaseWrite::Reserve { rank, until: self.now + millis(RESERVATION_LIFETIME) })
    }
}

fn defer(deferral: Deferral, write: Option<LeaseWrite>) -> Decision {
    Decision::Leave(NoLease::Deferred(deferral), write)
}
