//! A deterministic simulation of several replicas, on the real scheduler and the real rules in `model`.
//!
//! The store, the network and Indeed are models, and so is the code that carries data between them and the rules.
//! A seed fixes everything. `SIMULATION_SEED=N cargo test simulation -- --nocapture` replays one and prints its events.
//! `SIMULATION_SEEDS` makes a longer run.

mod indeed;
mod plan;
mod replica;
mod runs;
mod store;
mod world;

use std::time::Duration;

use world::World;

const SEEDS: u64 = 1000;

/// A token rule to take out, to show that the checks notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Without {
    Nothing,
    AwaitingLateResponses,
    TakeoverDelay,
    CircuitBreaker,
    NewestTokenWins,
    Reservations,
}

const LEASE: Duration = Duration::from_secs(10);
const GRANTS: usize = 24;
const REPLICAS: usize = 3;

fn replayed_seed() -> Option<u64> {
    std::env::var("SIMULATION_SEED").ok().map(|seed| seed.parse().unwrap())
}

#[test]
fn every_seed_keeps_the_promises() {
    let count = std::env::var("SIMULATION_SEEDS").map_or(SEEDS, |count| count.parse().unwrap());
    let seeds: Vec<u64> = replayed_seed().map_or((0..count).collect(), |seed| vec![seed]);
    let run = |seeds: &[u64]| -> Vec<_> {
        seeds
            .iter()
            .map(|seed| (*seed, World::run(*seed, Without::Nothing, replayed_seed().is_some())))
            .collect()
    };
    let (first, second) = seeds.split_at(seeds.len() / 2);
    let reports = std::thread::scope(|scope| {
        let other = scope.spawn(|| run(first));
        [run(second), other.join().unwrap()].concat()
    });
    let total =
        |count: fn(&world::Report) -> usize| reports.iter().map(|(_, report)| count(report)).sum::<usize>();
    let (calls, requests) = (total(|report| report.calls), total(|report| report.requests));
    println!(
        "{} seeds: {calls} calls, {requests} token requests, {} grants lost",
        seeds.len(),
        total(|report| report.lost)
    );
    let failed: Vec<_> =
        reports.iter().filter_map(|(seed, report)| Some((seed, report.violations.first()?))).collect();
    assert!(failed.is_empty(), "{} seeds failed: {:#?}", failed.len(), &failed[..failed.len().min(10)]);
    assert!(calls > 50 * seeds.len() && requests > 50 * seeds.len());
}

#[test]
fn a_seed_gives_the_same_run_each_time() {
    assert_eq!(World::run(7, Without::Nothing, false), World::run(7, Without::Nothing, false));
}

#[test]
fn the_checks_notice_each_rule_that_is_taken_out() {
    for (without, sign) in [
        (Without::AwaitingLateResponses, "lives on"),
        (Without::TakeoverDelay, "lives on"),
        (Without::CircuitBreaker, "keep-alives"),
        (Without::NewestTokenWins, "lives on"),
        (Without::Reservations, "overtaken"),
    ] {
        let fails =
            |seed: &u64| World::run(*seed, without, false).violations.iter().any(|text| text.contains(sign));
        let seed = (0..SEEDS).find(fails).unwrap_or_else(|| panic!("no seed fails without {without:?}"));
        println!("without {without:?}, seed {seed} fails");
    }
}
