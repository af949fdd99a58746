//! Five replicas under load, while they and their database are stopped, killed, frozen and cut off.
//!
//! `CHAOS_SECONDS` and `CHAOS_SEED` make a longer or another run. The seed fixes the faults and the calls,
//! but not the machine's timing.

mod judge;
mod run;

use run::Trouble::*;
use run::{Plan, Trouble};

fn plan(troubles: &'static [Trouble], usual_seconds: u64) -> Plan {
    let number = |name: &str, default: u64| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    Plan {
        troubles,
        seconds: number("CHAOS_SECONDS", usual_seconds),
        seed: number("CHAOS_SEED", 1),
        leases: true,
    }
}

/// None of these keeps a response from a process that lives on.
const SURVIVABLE: &[Trouble] = &[
    Terminate,
    Terminate,
    Terminate,
    DatabaseRestart,
    SilentConnections,
    SilentConnections,
    SlowDatabase,
    ReadOnlyDatabase,
    FullDatabase,
    SlowResponses,
    Partition,
];

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL"]
async fn under_every_fault_only_a_response_that_never_arrived_loses_a_grant() {
    let troubles = &[
        Terminate,
        Kill,
        Freeze,
        DatabaseRestart,
        TokenEndpoint,
        TokenEndpoint,
        SilentConnections,
        SlowDatabase,
        ReadOnlyDatabase,
        FullDatabase,
        SlowResponses,
        GatewayTimeout,
        Partition,
    ];
    let verdict = judge::judge(&run::run(plan(troubles, 60)).await);
    println!("{verdict}");
    assert_eq!(verdict.violations, Vec::<String>::new());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL"]
async fn clean_stops_slow_responses_and_database_faults_lose_no_grant() {
    let verdict = judge::judge(&run::run(plan(SURVIVABLE, 45)).await);
    println!("{verdict}");
    assert_eq!((verdict.violations, verdict.lost), (Vec::new(), 0));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL"]
async fn without_leases_the_run_fails() {
    let verdict = judge::judge(&run::run(Plan { leases: false, seconds: 8, ..plan(&[Terminate], 0) }).await);
    println!("{verdict}");
    assert!(verdict.violations.iter().any(|violation| violation.contains("was lost with no kill or freeze")));
}
