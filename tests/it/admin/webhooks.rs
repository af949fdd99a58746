//! Webhooks: what they say, and that they arrive whatever happens on the way.

use std::collections::HashSet;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;

use super::receiver::{Receiver, SECRET, URL_SECRET};
use super::refresh;
use crate::harness::{Broker, World, until};

async fn outcomes(broker: &Broker, outcome: &str) -> f64 {
    broker.metric("webhook_deliveries_total", &[&format!("outcome=\"{outcome}\"")]).await
}

async fn wait_for_outcomes(broker: &Broker, outcome: &str, count: f64) {
    until(outcome, async || outcomes(broker, outcome).await >= count).await;
}

#[tokio::test]
async fn changes_of_state_arrive_signed_in_order_and_without_tokens() {
    let receiver = Receiver::start(None).await;
    let world = World::start_with(&[], 1, |setup| receiver.configure(setup)).await;
    world.broker.admin_post("/v1/tokens", json!({"user": world.user.sub})).await.expect(200);
    world.sandbox.revoke(world.grant.id).await;
    refresh(&world).await;
    world.broker.admin_delete(&format!("/v1/grants/{}", world.grant_id)).await.expect(200);
    receiver.answer(204);

    let seen = receiver.wait_for(3).await;
    let types: Vec<_> = seen.iter().map(|delivery| delivery.json()["type"].take()).collect();
    assert_eq!(types, ["grant.imported", "grant.consent_required", "grant.deleted"]);
    let data = seen[1].json()["data"].take();
    assert_eq!((&data["grant"], &data["user"]), (&json!(world.grant_id), &json!(world.user.sub)));
    assert_eq!((&data["cause"], &data["employers"][0]["id"]), (&json!("revoked"), &json!(world.employer(0))));

    let key = hmac::Key::new(hmac::HMAC_SHA256, &STANDARD.decode(&SECRET["whsec_".len()..]).unwrap());
    let secrets = world.sandbox.secrets().await;
    for delivery in seen {
        let signed = [delivery.header("webhook-id"), delivery.header("webhook-timestamp"), &delivery.body];
        let signature = STANDARD.encode(hmac::sign(&key, signed.join(".").as_bytes()));
        assert_eq!(delivery.header("webhook-signature"), format!("v1,{signature}"));
        assert!(!secrets.iter().any(|secret| delivery.body.contains(secret)));
    }
}

#[tokio::test]
async fn a_redirect_is_not_followed_and_the_message_is_tried_again() {
    let receiver = Receiver::start(Some(307)).await;
    let world = World::start_with(&[], 1, |setup| receiver.configure(setup)).await;
    wait_for_outcomes(&world.broker, "failed", 2.0).await;
    receiver.answer(200);
    wait_for_outcomes(&world.broker, "delivered", 1.0).await;

    let seen = receiver.seen();
    let same: HashSet<_> = seen.iter().map(|one| (&*one.path, one.header("webhook-id"), &one.body)).collect();
    assert_eq!(same.len(), 1, "{seen:?}");
    assert_ne!(seen[0].header("webhook-timestamp"), seen[1].header("webhook-timestamp"));
    let failures = world.broker.events("a webhook was not delivered");
    assert_eq!([&failures[0]["retry_in_s"], &failures[1]["retry_in_s"]], [1, 2]);
}

#[tokio::test]
async fn a_message_is_given_up_after_a_week_and_the_log_never_has_the_url() {
    let url = format!("http://127.0.0.1:1/{URL_SECRET}?key={URL_SECRET}");
    let world = World::start_with(&[], 1, |setup| {
        setup
            .set("webhook.url", &url)
            .set("webhook.secret", SECRET)
            .set("log.level", "trace")
            .with_test_clock()
    })
    .await;
    world.broker.wait_for_event("a webhook was not delivered").await;
    assert_eq!(outcomes(&world.broker, "dropped").await, 0.0);
    world.broker.move_clock(7 * 86_400 + 1).await;
    assert_eq!(world.broker.wait_for_event("a webhook was given up").await["grant"], world.grant_id);
    assert_eq!(outcomes(&world.broker, "dropped").await, 1.0);
    assert!(!world.broker.log().contains(URL_SECRET));
}

#[tokio::test]
async fn a_delivery_that_a_kill_cuts_short_is_repeated() {
    let receiver = Receiver::start(None).await;
    let mut world = World::start_with(&[], 1, |setup| receiver.configure(setup)).await;
    receiver.wait_for(1).await;
    world.kill_and_restart().await;
    receiver.answer(200);
    // Past the dead process's turn.
    world.broker.move_clock(21).await;
    let seen = receiver.wait_for(2).await;
    assert_eq!((seen[0].header("webhook-id"), &seen[0].body), (seen[1].header("webhook-id"), &seen[1].body));
}

#[tokio::test]
async fn replicas_take_turns_and_deliver_everything() {
    let receiver = Receiver::start(None).await;
    let world = World::start_with(&[], 1, |setup| receiver.configure(setup)).await;
    receiver.wait_for(1).await;
    // Each looks for work as it starts, and finds the message that is still under way.
    let others = [world.setup.start().await, world.setup.start().await];
    let users = world.sandbox.add_users(10, 1).await;
    for (index, grant) in world.sandbox.mint_all(&users).await.iter().enumerate() {
        others[index % 2].import(grant).await;
    }
    receiver.answer(200);
    let distinct = || receiver.seen().into_iter().map(|one| one.body).collect::<HashSet<_>>().len();
    until("all messages arrive", async || distinct() == 11).await;
    assert!(!receiver.seen().iter().any(|one| one.overlapped));
}

#[tokio::test]
async fn a_full_outbox_drops_its_oldest_messages() {
    let receiver = Receiver::start(None).await;
    let sandbox = crate::harness::Sandbox::start().await;
    let setup = receiver.configure(crate::harness::Setup::new(&sandbox)).set("store.url", "sqlite:outbox.db");
    setup.start().await.stop().await;
    let fill = "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 50003) \
                INSERT INTO broker_outbox (id, body, created_at, due_at) SELECT 'msg_' || i, '{}', i, i FROM n";
    setup.alter_sqlite("outbox.db", fill);

    let broker = setup.start().await;
    assert_eq!(receiver.wait_for(1).await[0].header("webhook-id"), "msg_4");
    assert_eq!(outcomes(&broker, "dropped").await, 3.0);
}

#[tokio::test]
async fn the_metric_exists_without_a_webhook() {
    let metrics = World::start(1).await.broker.probe("/metrics").await.text();
    for outcome in ["delivered", "failed", "dropped"] {
        assert!(metrics.contains(&format!("webhook_deliveries_total{{outcome=\"{outcome}\"}} 0")));
    }
}
