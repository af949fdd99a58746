//! A revoked or expired grant need not be refused with `invalid_grant`.

#![cfg(debug_assertions)]

use serde_json::{Value, json};

use super::customers::{Customer, STRICT, connect, refresh};
use crate::harness::{Setup, World, until};

const HOUR: i64 = 3600;

/// With a second customer. The store is SQLite, whose clock is the broker's.
async fn start() -> (World, Customer) {
    let flags = [STRICT, "--dead-refresh-token=400:invalid_request"];
    let world = World::start_with(&flags, 1, |setup: Setup| setup.on_sqlite().with_test_clock()).await;
    let other = connect(&world.sandbox, &world.broker, 1, 1).await.remove(0);
    (world, other)
}

/// Sets both clocks `seconds` ahead of the real one, from where they started.
async fn let_pass(world: &World, seconds: i64) {
    world.sandbox.advance_clock(seconds).await;
    world.broker.move_clock(seconds).await;
}

/// Refreshes the other grant and then the world's, a few times over, and returns the state of the world's.
async fn state_after_rechecks(world: &World, other: &Customer) -> Value {
    for _ in 0..3 {
        refresh(&world.broker, &other.id).await;
        refresh(&world.broker, &world.grant_id).await;
    }
    world.stored_grant().await["state"].take()
}

fn refusal() -> Value {
    json!({"status": 400, "body": {"error": "invalid_request"}})
}

#[tokio::test]
async fn a_grant_that_is_refused_for_an_hour_while_others_work_needs_consent() {
    let (world, other) = start().await;
    world.sandbox.revoke(world.grant.id).await;
    world.call(0).await.expect_error(503, "token_unavailable");
    assert_eq!(state_after_rechecks(&world, &other).await, "failing");

    let_pass(&world, HOUR + 60).await;
    assert_eq!(state_after_rechecks(&world, &other).await, "consent_required");
    world.call(0).await.expect_error(424, "consent_required");
    let events = world.broker.admin_get(&format!("/v1/grants/{}/events", world.grant_id)).await.json();
    let kinds: Vec<&Value> = events["items"].as_array().unwrap().iter().map(|event| &event["kind"]).collect();
    assert_eq!(kinds, ["consent_required", "failing", "imported"], "further refusals change nothing");
}

#[tokio::test]
async fn such_a_grant_still_recovers_by_itself() {
    let (world, other) = start().await;
    world.sandbox.fault(json!({"on": "token", "user": world.user.sub, "respond": refusal()})).await;
    world.call(0).await.expect_error(503, "token_unavailable");
    let_pass(&world, HOUR + 60).await;
    assert_eq!(state_after_rechecks(&world, &other).await, "consent_required");

    world.sandbox.clear_faults().await;
    world.sandbox.advance_clock(25 * HOUR).await;
    world.broker.move_clock(26 * HOUR + 60).await;
    until("it recovers", async || world.stored_grant().await["state"] == "active").await;
    world.call(0).await.expect_employer(world.employer(0));
}

#[tokio::test]
async fn while_every_grant_is_refused_none_needs_consent() {
    let (world, other) = start().await;
    world.sandbox.fault(json!({"on": "token", "respond": refusal()})).await;
    assert_eq!(state_after_rechecks(&world, &other).await, "failing");
    let_pass(&world, 3 * HOUR).await;
    assert_eq!(state_after_rechecks(&world, &other).await, "failing");
}

#[tokio::test]
async fn a_grant_that_is_refused_after_60_idle_days_needs_consent_at_once() {
    let (world, _) = start().await;
    let_pass(&world, 61 * 24 * HOUR).await;
    assert_eq!(refresh(&world.broker, &world.grant_id).await["state"], "consent_required");
}
