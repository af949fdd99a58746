//! The tickets of one grant, or of one app's own credentials.

use std::collections::{BTreeMap, BTreeSet};

use super::backoff::Pause;
use super::work::{Class, RunId, TicketId, Work};
use crate::model::{EmployerId, Priority, TokenNeed, TokenSource, lane_key};

/// A refresh turns urgent this long before it would be too late, which leaves time for a few tries.
const EXPIRY_MARGIN_MS: i64 = 30_000;

/// Most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    Expiring,
    Caller,
    Background,
    KeepAlive,
}

impl Tier {
    pub const ALL: [Self; 4] = [Self::Expiring, Self::Caller, Self::Background, Self::KeepAlive];
}

pub struct Ticket {
    pub work: Work,
    pub class: Class,
    pub since: i64,
    lane_key: u64,
}

impl Ticket {
    pub fn new(id: TicketId, work: Work, class: Class, now: i64) -> Self {
        let lane_key = if work.need == TokenNeed::Code { id } else { lane_key(&work.slot) };
        Self { work, class, since: now, lane_key }
    }

    /// Tickets in one lane need the same lease.
    pub fn lane(&self, lanes: usize) -> u64 {
        if self.work.slot.source.grant().is_some() { self.lane_key % lanes as u64 } else { self.lane_key }
    }

    pub fn priority(&self, tier: Tier, now: i64) -> Priority {
        match (self.class, tier) {
            (Class::Refresh { expires_at }, Tier::Expiring) => Priority::Expiring { in_ms: expires_at - now },
            (Class::Refresh { .. } | Class::Background, _) => Priority::Background,
            (Class::Caller, _) => Priority::Caller { waited_ms: now - self.since },
            (Class::KeepAlive, _) => Priority::KeepAlive,
        }
    }

    /// Its class's position in `Queue::order`, and its own there.
    fn position(&self, id: TicketId) -> (usize, (i64, TicketId)) {
        let deadline = if let Class::Refresh { expires_at } = self.class { expires_at } else { 0 };
        (index_of(self.class), (deadline, id))
    }
}

const REFRESHES: usize = 0;
const CALLERS: usize = 1;
const BACKGROUND: usize = 2;
const KEEP_ALIVES: usize = 3;

fn index_of(class: Class) -> usize {
    match class {
        Class::Refresh { .. } => REFRESHES,
        Class::Caller => CALLERS,
        Class::Background => BACKGROUND,
        Class::KeepAlive => KEEP_ALIVES,
    }
}

pub struct Queue {
    pub app: usize,
    /// The queue with the lowest goes next.
    pub turn: u64,
    pub wakeup: Option<i64>,
    /// Transient failures in a row. They pause background work, which would otherwise try every employer in turn.
    pub failures: u32,
    pub background_pause: Option<Pause>,
    tickets: BTreeMap<TicketId, Ticket>,
    order: [BTreeSet<(i64, TicketId)>; 4],
    by_employer: BTreeMap<Option<EmployerId>, BTreeSet<TicketId>>,
    /// The lanes that have a run.
    occupied: BTreeMap<u64, RunId>,
    /// The lanes whose lease another process holds, and when to ask again.
    blocked: BTreeMap<u64, i64>,
    /// Whether some token in use would expire unless its refresh went first.
    is_expiring: bool,
}

impl Queue {
    pub fn new(app: usize, turn: u64) -> Self {
        Self {
            app,
            turn,
            wakeup: None,
            failures: 0,
            background_pause: None,
            tickets: BTreeMap::new(),
            order: Default::default(),
            by_employer: BTreeMap::new(),
            occupied: BTreeMap::new(),
            blocked: BTreeMap::new(),
            is_expiring: false,
        }
    }

    /// How many runs `source` may have at once.
    pub fn width(source: &TokenSource, lanes: usize, share: usize) -> usize {
        if source.grant().is_some() { lanes.min(share) } else { share }
    }

    pub fn insert(&mut self, id: TicketId, ticket: Ticket) {
        let (class, position) = ticket.position(id);
        self.order[class].insert(position);
        self.by_employer.entry(ticket.work.slot.employer.clone()).or_default().insert(id);
        self.tickets.insert(id, ticket);
    }

    pub fn remove(&mut self, id: TicketId) -> Option<Ticket> {
        let ticket = self.tickets.remove(&id)?;
        let ((class, position), employer) = (ticket.position(id), &ticket.work.slot.employer);
        self.order[class].remove(&position);
        if self.by_employer.get_mut(employer).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
            self.by_employer.remove(employer);
        }
        Some(ticket)
    }

    pub fn tickets(&self) -> impl Iterator<Item = (TicketId, &Ticket)> {
        self.tickets.iter().map(|(id, ticket)| (*id, ticket))
    }

    /// The tickets for the same token as `work`.
    pub fn sharing_slot(&self, work: &Work) -> impl Iterator<Item = (TicketId, &Ticket)> {
        self.by_employer.get(&work.slot.employer).into_iter().flatten().map(|id| (*id, &self.tickets[id]))
    }

    pub fn wants(&self, work: &Work) -> bool {
        self.sharing_slot(work).any(|(_, ticket)| ticket.work == *work)
    }

    pub fn count(&self, class: Class) -> usize {
        self.order[index_of(class)].len()
    }

    /// About how many tokens a new caller would wait for.
    pub fn urgent_tokens(&self) -> usize {
        let expiring = if self.is_expiring { self.order[REFRESHES].len() } else { 0 };
        (self.count(Class::Caller) + expiring).min(self.by_employer.len())
    }

    pub fn is_idle(&self) -> bool {
        self.tickets.is_empty() && self.occupied.is_empty()
    }

    /// Also sends the queue to the back of the line.
    pub fn occupy(&mut self, lane: u64, run: RunId) {
        self.occupied.insert(lane, run);
        self.turn = run;
    }

    /// For a run that began when the grant had one lane. It keeps that one too, because it holds its lease.
    pub fn also_occupy(&mut self, lane: u64, run: RunId) {
        if self.occupied.values().any(|occupant| *occupant == run) {
            self.occupied.entry(lane).or_insert(run);
        }
    }

    /// Returns the lane, if the run still had one.
    pub fn vacate(&mut self, run: RunId) -> Option<u64> {
        self.occupied.extract_if(.., |_, occupant| *occupant == run).map(|(lane, _)| lane).min()
    }

    pub fn block(&mut self, lane: u64, until: i64) {
        self.blocked.insert(lane, until);
    }

    /// The refreshes whose token has expired. A caller that still wants it has a ticket of its own.
    pub fn expired(&self, now: i64) -> Vec<TicketId> {
        self.order[REFRESHES]
            .iter()
            .take_while(|(expires_at, _)| *expires_at <= now)
            .map(|(_, id)| *id)
            .collect()
    }

    /// Works out what follows from the time, and when that next changes. The queue gets a token every `step_ms`.
    pub fn advance(&mut self, step_ms: i64, now: i64) {
        self.blocked.retain(|_, until| *until > now);
        self.background_pause.take_if(|pause| pause.until <= now);
        // Each refresh has those before it to wait for, and one request that is under way. Half as much again is spare.
        let latest_starts =
            self.order[REFRESHES].iter().zip(2..).map(|((end, _), ahead)| end - ahead * step_ms * 3 / 2);
        let urgent_at = latest_starts.min().map(|at| at - EXPIRY_MARGIN_MS);
        self.is_expiring = urgent_at.is_some_and(|at| at <= now);
        let first_expiry = self.order[REFRESHES].first().map(|(expires_at, _)| *expires_at);
        let refreshes = urgent_at.filter(|at| *at > now).or(first_expiry);
        let pause_end = self.background_pause.as_ref().map(|pause| pause.until);
        self.wakeup = self.blocked.values().copied().chain(refreshes).chain(pause_end).min();
    }

    /// The first ticket of `tier` that could start a run now.
    pub fn first_in(&self, tier: Tier, lanes: usize, share: usize) -> Option<(TicketId, &Ticket)> {
        let width = Self::width(&self.tickets.values().next()?.work.slot.source, lanes, share);
        let is_shut = |lane: u64| self.occupied.contains_key(&lane) || self.blocked.contains_key(&lane);
        let has_one_lane = lanes == 1 && self.tickets.values().next()?.work.slot.source.grant().is_some();
        if self.occupied.len() >= width || (has_one_lane && is_shut(0)) {
            return None;
        }
        let classes: &[usize] = match (tier, self.is_expiring) {
            (Tier::Expiring, true) => &[REFRESHES],
            (Tier::Expiring, false) => &[],
            (Tier::Caller, _) => &[CALLERS],
            (Tier::Background, true) => &[BACKGROUND],
            (Tier::Background, false) => &[REFRESHES, BACKGROUND],
            (Tier::KeepAlive, _) => &[KEEP_ALIVES],
        };
        let unpaused =
            classes.iter().filter(|class| **class != BACKGROUND || self.background_pause.is_none());
        let in_order = unpaused.flat_map(|class| &self.order[*class]).map(|(_, id)| (*id, &self.tickets[id]));
        in_order.into_iter().find(|(_, ticket)| !is_shut(ticket.lane(lanes)))
    }
}
