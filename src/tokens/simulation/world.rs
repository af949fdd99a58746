//! The event loop, the faults, and the checks at the end.

use std::collections::BTreeMap;
use std::time::Duration;

use super::indeed::{self, Gateway, Rotation};
use super::plan::{self, Step};
use super::replica::{Replica, slot};
use super::runs::RunStep;
use super::store::{Tables, Tx};
use super::{GRANTS, LEASE, REPLICAS, Without};
use crate::model::{AppHealth, GrantState, LeaseRules, TokenNeed};
use crate::tokens::scheduler::{Class, RunId, TicketId, Work};

/// The store's clock at the start.
const EPOCH: i64 = 1_800_000_000_000;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    pub violations: Vec<String>,
    pub calls: usize,
    pub requests: usize,
    pub lost: usize,
}

/// What happens in one process.
#[derive(Debug)]
pub enum Event {
    Wakeup,
    /// The poll of the store that first sees a new server.
    Poll,
    Upkeep,
    Leave {
        ticket: TicketId,
        is_timeout: bool,
    },
    Run(RunId, RunStep),
}

#[derive(Debug)]
enum Entry {
    Planned(Step),
    /// With the replica and its process at the time.
    Local(usize, u64, Event),
}

pub struct World {
    pub now: i64,
    pub random: fastrand::Rng,
    pub without: Without,
    pub report: Report,
    pub replicas: Vec<Replica>,
    pub tables: Tables,
    pub rotation: Rotation,
    pub gateway: Gateway,
    pub grants: Vec<indeed::Grant>,
    /// In the gateway's present fault.
    pub keep_alives_lost: usize,
    lanes: usize,
    standby: Option<Tables>,
    server: u64,
    store_offset: i64,
    store_down_until: i64,
    loses_commit_answers_until: i64,
    events: BTreeMap<(i64, u64), Entry>,
    counter: u64,
}

impl World {
    pub fn run(seed: u64, without: Without, prints: bool) -> Report {
        let mut world = Self::new(seed, without);
        for (at, step) in plan::plan(&mut world.random) {
            world.push(at, Entry::Planned(step));
        }
        (0..REPLICAS).for_each(|n| world.restart(n));
        while let Some(((at, _), entry)) = world.events.pop_first().filter(|((at, _), _)| *at < plan::END) {
            world.now = at;
            if prints {
                println!("{at:>7} {entry:?}");
            }
            world.handle(entry);
        }
        world.check_end();
        world.report
    }

    fn new(seed: u64, without: Without) -> Self {
        // A token's serial and the time of its refresh come from the thread's own generator.
        fastrand::seed(seed);
        let mut random = fastrand::Rng::with_seed(seed);
        let rotation = [Rotation::Off, Rotation::KeepOld, Rotation::ExpireOld, Rotation::RevokeOnReuse]
            [seed as usize % 4];
        let is_known = random.bool();
        let app = AppHealth { has_rotated: is_known && rotation != Rotation::Off, ..Default::default() };
        Self {
            now: 0,
            without,
            report: Report::default(),
            replicas: Vec::new(),
            tables: Tables::new(EPOCH, EPOCH + plan::FIRST_KEEP_ALIVE, app),
            rotation,
            gateway: Gateway::Works,
            grants: vec![indeed::Grant::default(); GRANTS],
            keep_alives_lost: 0,
            lanes: if random.bool() { 4 } else { 1 },
            standby: None,
            server: 0,
            store_offset: 0,
            store_down_until: -3_600_000,
            loses_commit_answers_until: 0,
            events: BTreeMap::new(),
            counter: 0,
            random,
        }
    }

    fn push(&mut self, at: i64, entry: Entry) {
        self.counter += 1;
        self.events.insert((at, self.counter), entry);
    }

    pub fn after(&mut self, delay: i64, n: usize, event: Event) {
        self.push(self.now + delay, Entry::Local(n, self.replicas[n].process, event));
    }

    pub fn violation(&mut self, what: String) {
        self.report.violations.push(format!("at {} ms, with {:?}: {what}", self.now, self.rotation));
    }

    pub fn rules(&self) -> LeaseRules {
        let delay = if self.without == Without::TakeoverDelay { 0 } else { 300 };
        LeaseRules { length: LEASE, takeover_delay: Duration::from_secs(delay) }
    }

    /// `None` if the replica cannot reach the store.
    pub fn begin(&mut self, n: usize) -> Option<Tx> {
        let (moment, rules, replica) = (self.moment(n), self.rules(), &mut self.replicas[n]);
        let steady_ms = u64::try_from(self.now - replica.cut_off_until.max(self.store_down_until)).ok()?;
        if replica.server.0 != self.server {
            replica.server = (self.server, Some(self.now));
        }
        let changed_at = replica.server.1.filter(|_| self.without != Without::NewestTokenWins);
        Some(Tx {
            process: replica.process,
            now: EPOCH + self.now + self.store_offset,
            moment,
            steady_for: Duration::from_millis(steady_ms),
            since_server_change: changed_at.map(|at| Duration::from_millis((self.now - at).unsigned_abs())),
            rules,
            without: self.without,
        })
    }

    pub fn hears_of_commit(&mut self) -> bool {
        self.now >= self.loses_commit_answers_until || self.random.bool()
    }

    fn handle(&mut self, entry: Entry) {
        let n = match &entry {
            Entry::Local(n, process, _) if self.replicas[*n].process != *process => return,
            Entry::Local(n, ..)
            | Entry::Planned(Step::Call { replica: n, .. } | Step::Sweep { replica: n, .. }) => *n,
            Entry::Planned(fault) => return self.cause(fault),
        };
        if self.replicas[n].frozen_until > self.now {
            return self.push(self.replicas[n].frozen_until, entry);
        }
        match entry {
            Entry::Planned(Step::Call { grant, employer, .. }) => {
                self.call(n, slot(grant, Some(employer)), None)
            }
            Entry::Planned(Step::Sweep { first, .. }) => {
                (0..24).for_each(|k| self.call(n, slot(0, Some(first + k)), (k % 4 != 0).then_some(500)))
            }
            Entry::Local(.., Event::Leave { ticket, is_timeout }) => self.leave(n, ticket, is_timeout),
            Entry::Local(.., Event::Run(id, step)) => self.step_run(n, id, step),
            Entry::Local(.., Event::Poll) => self.write_back(n),
            Entry::Local(.., Event::Upkeep) => self.upkeep(n),
            _ => {}
        }
        self.poll(n);
    }

    fn cause(&mut self, fault: &Step) {
        match *fault {
            Step::Gateway(gateway) => (self.gateway, self.keep_alives_lost) = (gateway, 0),
            Step::Crash(n) => self.restart(n),
            Step::Partition { replica, until } => self.replicas[replica].cut_off_until = until,
            Step::Freeze { replica, until } => {
                (self.replicas[replica].frozen_until, self.replicas[replica].cut_off_until) = (until, until)
            }
            Step::LoseCommitAnswers { until } => self.loses_commit_answers_until = until,
            Step::ReplicaClock { replica: n, offset } => {
                self.replicas[n].skipped += (offset - self.replicas[n].wall_offset).max(0);
                self.replicas[n].wall_offset = offset;
                self.after(0, n, Event::Wakeup);
            }
            Step::StoreClock { offset } => {
                // The store drops its access tokens when it sees its clock go back.
                if offset < std::mem::replace(&mut self.store_offset, offset) - 1000 {
                    self.tables.tokens.clear();
                }
            }
            Step::StandbyStalls => self.standby = Some(self.tables.clone()),
            Step::Failover { until } => {
                (self.tables, self.store_down_until) = (self.standby.take().unwrap(), until);
                self.server += 1;
                for n in 0..REPLICAS {
                    let delay = until - self.now + self.random.i64(0..1250);
                    self.after(delay, n, Event::Poll);
                }
            }
            Step::Call { .. } | Step::Sweep { .. } => {}
        }
    }

    fn restart(&mut self, n: usize) {
        self.counter += 1;
        // For a while after a failover, the store still names the server before.
        let server = self.server - u64::from(self.now < self.store_down_until + 16_000);
        let replica = Replica::new(self.counter, self.lanes, server);
        match self.replicas.get_mut(n) {
            Some(old) => *old = replica,
            None => self.replicas.push(replica),
        }
        self.after(5000, n, Event::Upkeep);
    }

    fn write_back(&mut self, n: usize) {
        let Some(tx) = self.begin(n) else { return };
        self.replicas[n]
            .recent
            .iter()
            .for_each(|(grant, newest)| self.tables.write_back(&tx, *grant, newest));
    }

    fn upkeep(&mut self, n: usize) {
        let delay = self.random.i64(4000..6000);
        self.after(delay, n, Event::Upkeep);
        let Some(tx) = self.begin(n) else { return };
        let replica = &self.replicas[n];
        if replica.server.1.is_some_and(|at| self.now < at + 10_000) {
            self.write_back(n);
        }
        let replica = &self.replicas[n];
        let leases = || replica.runs.values().filter_map(|running| running.lease.as_ref());
        self.tables.release_left_over(&tx, |owner| leases().any(|lease| lease.owner == owner));
        if let Some(app) = self.tables.app.begin_probe(tx.now) {
            let is_answered =
                matches!(self.gateway, Gateway::Works | Gateway::TimesOut { spares_probes: true });
            self.tables.app = if is_answered { app.after_probe() } else { app };
        } else if !self.tables.app.is_open
            && replica.waiters.values().all(|waiter| waiter.class != Class::KeepAlive)
        {
            for grant in 0..GRANTS {
                if self.tables.grants[grant].health.due_in(tx.now).is_zero() {
                    self.obtain(
                        n,
                        Work { app: 0, slot: slot(grant, None), need: TokenNeed::Due },
                        Class::KeepAlive,
                    );
                }
            }
        }
    }

    /// Whether Indeed no longer accepts the stored refresh token, and no process is about to save a better one.
    pub fn is_lost(&self, grant: usize) -> bool {
        let stored = self.tables.grants[grant].refresh_token.expose().parse().unwrap();
        let leases = self
            .replicas
            .iter()
            .flat_map(|replica| replica.runs.values())
            .filter_map(|run| run.lease.as_ref());
        let is_busy = leases.into_iter().any(|lease| lease.slot.source == slot(grant, None).source);
        self.grants[grant].is_revoked
            || (!is_busy && self.grants[grant].clone().refresh(self.rotation, stored).is_err())
    }

    pub fn check_loss(&mut self, grant: usize) {
        if self.replicas.iter().any(|replica| Some(replica.process) == self.grants[grant].recipient) {
            self.violation(format!(
                "grant {grant} was lost, although its response reached a process that lives on"
            ));
        }
    }

    fn check_end(&mut self) {
        for grant in 0..GRANTS {
            if !self.is_lost(grant) {
                if self.tables.grants[grant].health.state != GrantState::Active {
                    self.violation(format!("grant {grant} works, and has not recovered"));
                }
                continue;
            }
            self.report.lost += 1;
            if !self.grants[grant].is_revoked {
                self.check_loss(grant);
            }
        }
        if self.tables.app.is_open {
            self.violation("the circuit breaker is still open".into());
        }
    }
}
