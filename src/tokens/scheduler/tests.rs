use std::time::Duration;

use super::*;
use crate::indeed::RefusalKind;
use crate::model::{Deferral, EmployerId, GrantId, TokenNeed, TokenSlot};

fn scheduler(concurrency: usize, waiters: usize) -> Scheduler<()> {
    let wait = Duration::from_secs(25);
    Scheduler::new(Limits { concurrency, waiters, wait, max_retry_after: wait }, [1].into_iter(), 1)
}

/// `name` is a grant's letter and an employer's number.
fn work(name: &str) -> Work {
    let source = TokenSource::Grant(GrantId::parse(&name[..1]).unwrap());
    Work {
        app: 0,
        slot: TokenSlot { source, employer: EmployerId::parse(name), audience: 0 },
        need: TokenNeed::Any,
    }
}

fn started(scheduler: &mut Scheduler<()>, now: i64) -> Vec<Run> {
    let runs = scheduler.poll(now).into_iter();
    runs.filter_map(|action| if let Action::Start(run) = action { Some(run) } else { None }).collect()
}

/// Lets every run succeed, and returns the employers in the order of their runs.
fn drain(scheduler: &mut Scheduler<()>) -> String {
    let mut order = Vec::new();
    while let [run] = &started(scheduler, 0)[..] {
        order.push(run.request.slot.employer_key().to_owned());
        scheduler.finish(run.id, &Ending::Token(&|_| true), 0);
    }
    order.join(" ")
}

#[test]
fn an_expiring_token_goes_before_callers_and_those_before_work_with_time_to_spare() {
    for (expires_at, order) in [(20_000, "a4 a2 a3 a1"), (600_000, "a2 a3 a4 a1")] {
        let mut scheduler = scheduler(1, 10);
        let classes = [Class::Background, Class::Caller, Class::Caller, Class::Refresh { expires_at }];
        for (name, class) in ["a1", "a2", "a3", "a4"].into_iter().zip(classes) {
            scheduler.submit(work(name), class, 0).unwrap();
        }
        assert_eq!(drain(&mut scheduler), order);
    }
}

#[test]
fn grants_take_turns_and_callers_of_one_token_share_a_run() {
    let mut scheduler = scheduler(1, 100);
    for name in ["a1", "a2", "a1", "a3", "b1", "b2", "c1"] {
        scheduler.submit(work(name), Class::Caller, 0).unwrap();
    }
    assert_eq!(drain(&mut scheduler), "a1 b1 c1 a2 b2 a3");
}

#[test]
fn work_falls_to_the_background_when_its_last_caller_leaves() {
    let mut scheduler = scheduler(1, 100);
    let ids = ["a1", "a2", "a2", "a3"].map(|name| scheduler.submit(work(name), Class::Caller, 0).unwrap());
    scheduler.leave(ids[0], 0);
    scheduler.leave(ids[1], 0);
    assert_eq!(drain(&mut scheduler), "a2 a3 a1");
    assert!(scheduler.queues.is_empty() && scheduler.tickets.is_empty() && scheduler.callers == 0);
}

#[test]
fn one_grant_leaves_room_for_other_callers_and_its_retry_after_is_its_queue() {
    let mut scheduler = scheduler(16, 100);
    let results: Vec<_> =
        (0..100).map(|n| scheduler.submit(work(&format!("a{n}")), Class::Caller, 0)).collect();
    assert_eq!(results.iter().filter(|result| result.is_ok()).count(), 75);
    assert!(matches!(results[99], Err(Failure::Overloaded { retry_in }) if retry_in.as_millis() == 75 * 300));
    assert!(scheduler.submit(work("b1"), Class::Caller, 0).is_ok());
}

#[test]
fn background_work_leaves_most_places_to_callers_and_keep_alives_go_one_at_a_time() {
    for (class, at_once) in [(Class::Background, 2), (Class::KeepAlive, 1)] {
        let mut scheduler = scheduler(8, 100);
        for grant in 'a'..='j' {
            scheduler.submit(work(&format!("{grant}1")), class, 0).unwrap();
        }
        assert_eq!(started(&mut scheduler, 0).len(), at_once);
        for grant in 'k'..='z' {
            scheduler.submit(work(&format!("{grant}1")), Class::Caller, 0).unwrap();
        }
        assert_eq!(started(&mut scheduler, 0).len(), 8 - at_once);
    }
}

#[test]
fn an_overdue_run_frees_its_place_but_not_its_grant() {
    let mut scheduler = scheduler(1, 100);
    for name in ["a1", "a2", "b1"] {
        scheduler.submit(work(name), Class::Caller, 0).unwrap();
    }
    let run = started(&mut scheduler, 0).remove(0);
    scheduler.delayed(run.id, &Failure::unavailable("late"), 0);
    assert_eq!(drain(&mut scheduler), "b1");
    scheduler.released(run.id, 0);
    assert_eq!(drain(&mut scheduler), "a2");
}

fn fail(scheduler: &mut Scheduler<()>, run: &Run, now: i64) {
    scheduler.responded(run.id, Some((RefusalKind::Transient { unanswered: true }, "down")), now);
    scheduler.finish(run.id, &Ending::Failed, now);
}

#[test]
fn a_warm_up_slows_down_while_its_grant_fails_and_a_success_resumes_it() {
    let mut scheduler = scheduler(16, 100);
    (0..500).for_each(|n| scheduler.submit_once(work(&format!("a{n}")), 0).unwrap());
    let mut requests = 0;
    for now in (0..10_000).step_by(10) {
        for run in started(&mut scheduler, now) {
            fail(&mut scheduler, &run, now);
            requests += 1;
        }
    }
    assert_eq!(requests, 9);
    assert_eq!(scheduler.submit_once(work("a499"), 10_000).unwrap_err().to_string(), "down");

    scheduler.submit(work("a500"), Class::Caller, 10_000).unwrap();
    let run = started(&mut scheduler, 10_000).remove(0);
    scheduler.responded(run.id, None, 10_000);
    scheduler.finish(run.id, &Ending::Token(&|_| true), 10_000);
    assert_eq!(started(&mut scheduler, 10_000).len(), 1);
}

#[test]
fn a_run_is_a_retry_after_a_failure_or_beside_an_overdue_run_for_its_token() {
    let mut scheduler = scheduler(16, 100);
    let mut start = |name, after: fn(&mut Scheduler<()>, &Run)| {
        scheduler.submit(work(name), Class::Caller, 0).unwrap();
        let run = started(&mut scheduler, 0).remove(0);
        let is_retry = scheduler.is_retry(run.id, 0);
        after(&mut scheduler, &run);
        is_retry
    };
    assert_eq!(
        ["a1", "a1", "a2"].map(|name| start(name, |all, run| fail(all, run, 0))),
        [false, true, false]
    );
    let hang = |scheduler: &mut Scheduler<()>, run: &Run| {
        scheduler.delayed(run.id, &Failure::unavailable("late"), 0);
        scheduler.released(run.id, 0);
    };
    assert_eq!(["b1", "b1", "b2"].map(|name| start(name, hang)), [false, true, false]);
}

#[test]
fn a_grant_gets_its_lanes_back_without_a_second_run_for_the_same_token() {
    for first in 0..8 {
        let mut scheduler = Scheduler::new(scheduler(16, 100).limits, [4].into_iter(), 1);
        for n in first..40 {
            scheduler.submit(work(&format!("a{n}")), Class::Caller, 0).unwrap();
        }
        for run in started(&mut scheduler, 0) {
            scheduler.defer(run.id, Deferral::OneLane, 0);
        }
        let [only] = &started(&mut scheduler, 0)[..] else { panic!("one lane has one run") };
        scheduler.use_all_lanes(0, 0);
        let others = started(&mut scheduler, 0);
        assert!(others.len() >= 2);
        for other in &others {
            assert!(other.ticket != only.ticket && other.request.lease_name() != only.request.lease_name());
        }
        scheduler.finish(only.id, &Ending::Token(&|_| true), 0);
        assert_eq!(others.len() + started(&mut scheduler, 0).len(), 4);
    }
}
