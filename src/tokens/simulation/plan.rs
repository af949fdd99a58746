//! What happens in one run: calm, then faults, then time to recover, then a call for every grant.

use super::indeed::Gateway;
use super::{GRANTS, REPLICAS};

pub const FAULTS_BEGIN: i64 = 60_000;
const FAULTS_END: i64 = 360_000;
/// After the last fault, a slow response and a takeover.
pub const RECOVERED: i64 = FAULTS_END + 600_000;
pub const END: i64 = RECOVERED + 40_000;
/// The idle grants are all due then, as after an import.
pub const FIRST_KEEP_ALIVE: i64 = 120_000;
const BUSY_GRANTS: usize = 5;

#[derive(Clone, Debug)]
pub enum Step {
    Call {
        replica: usize,
        grant: usize,
        employer: usize,
    },
    /// Many employers of the first grant at once. Some callers leave early.
    Sweep {
        replica: usize,
        first: usize,
    },
    Gateway(Gateway),
    Crash(usize),
    Partition {
        replica: usize,
        until: i64,
    },
    Freeze {
        replica: usize,
        until: i64,
    },
    /// Commits go through, and their answers may not.
    LoseCommitAnswers {
        until: i64,
    },
    ReplicaClock {
        replica: usize,
        offset: i64,
    },
    StoreClock {
        offset: i64,
    },
    /// The standby has all that was committed up to here.
    StandbyStalls,
    Failover {
        until: i64,
    },
}

pub fn plan(random: &mut fastrand::Rng) -> Vec<(i64, Step)> {
    let mut steps = vec![(1000, Step::Sweep { replica: 0, first: 10 })];
    let mut at = 1000;
    while at < FAULTS_END {
        at += random.i64(0..if at < 15_000 { 3000 } else { 8000 });
        let grant = if at < 15_000 { 0 } else { random.usize(..BUSY_GRANTS) };
        steps
            .push((at, Step::Call { replica: random.usize(..REPLICAS), grant, employer: random.usize(..3) }));
    }
    steps.extend(
        (0..GRANTS).map(|grant| (RECOVERED, Step::Call { replica: grant % REPLICAS, grant, employer: 0 })),
    );
    gateway_faults(random, &mut steps);
    other_faults(random, &mut steps);
    steps
}

fn gateway_faults(random: &mut fastrand::Rng, steps: &mut Vec<(i64, Step)>) {
    let mut at = FAULTS_BEGIN + random.i64(0..70_000);
    while at < FAULTS_END - 30_000 {
        let gateway = match random.u8(..6) {
            0 => Gateway::TimesOut { spares_probes: random.bool() },
            1 => Gateway::Slow(random.i64(15_000..110_000)),
            2 => Gateway::Drops,
            3 => Gateway::Throttles,
            4 => Gateway::Blocks,
            _ => Gateway::Slow(random.i64(1000..5000)),
        };
        let end = at + random.i64(2000..30_000);
        steps.extend([(at, Step::Gateway(gateway)), (end, Step::Gateway(Gateway::Works))]);
        at = end + random.i64(10_000..120_000);
    }
}

/// Two limits of the design are kept to. No replica is cut off past the takeover delay, by the store's clock. And none
/// is cut off during a failover, when it alone might know a refresh token.
fn other_faults(random: &mut fastrand::Rng, steps: &mut Vec<(i64, Step)>) {
    let (mut at, mut back_at) = (FAULTS_BEGIN, [0; REPLICAS]);
    while at < FAULTS_END {
        let (replica, until) = (random.usize(..REPLICAS), (at + random.i64(1000..150_000)).min(FAULTS_END));
        // A request that is under way gives the fault something to hit.
        let employer = random.usize(100..10_000);
        let grant = random.usize(..BUSY_GRANTS);
        steps.push((at, Step::Call { replica, grant, employer }));
        steps.push((
            at + random.i64(500..30_000),
            Step::Call { replica: (replica + 1) % REPLICAS, grant, employer },
        ));
        at += random.i64(0..600);
        let is_back = |back_at: &i64| back_at + 5000 < at;
        match random.u8(..9) {
            0 => steps.push((at, Step::Crash(replica))),
            kind @ 1..=3 if is_back(&back_at[replica]) => {
                back_at[replica] = until;
                steps.push((
                    at,
                    if kind == 1 {
                        Step::Freeze { replica, until }
                    } else {
                        Step::Partition { replica, until }
                    },
                ));
            }
            4 => steps.push((at, Step::ReplicaClock { replica, offset: random.i64(-600_000..600_000) })),
            5 => steps.push((at, Step::StoreClock { offset: random.i64(-40_000..40_000) })),
            6 => steps.push((at, Step::Sweep { replica, first: employer })),
            7 => steps.push((at, Step::LoseCommitAnswers { until: at + 5000 })),
            8 if back_at.iter().all(is_back) => {
                steps.push((at - random.i64(0..3000), Step::StandbyStalls));
                steps.push((at, Step::Failover { until: at + random.i64(0..4000) }));
                at += 10_000;
            }
            _ => {}
        }
        at += random.i64(4000..40_000);
    }
}
