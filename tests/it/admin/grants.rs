//! Listing and deleting grants, and their history.

use serde_json::json;

use super::{all_items, column, refresh};
use crate::harness::World;

#[tokio::test]
async fn grants_are_paged_and_filtered() {
    let world = World::start(1).await;
    let (broker, mut ids) = (&world.broker, vec![world.grant_id.clone()]);
    let users = world.sandbox.add_users(4, 1).await;
    for grant in world.sandbox.mint_all(&users).await {
        ids.push(broker.import(&grant).await);
    }
    world.sandbox.revoke(world.grant.id).await;
    refresh(&world).await;

    for (query, index) in [
        ("state=consent_required".to_owned(), 0),
        (format!("user={}", users[0].sub), 1),
        (format!("app=default&employer={}", users[1].employers[0].id), 2),
    ] {
        assert_eq!(column(&all_items(broker, &format!("/v1/grants?{query}")).await, "id"), [&ids[index]]);
    }
    ids.sort();
    assert_eq!(column(&all_items(broker, "/v1/grants?limit=2").await, "id"), ids);
}

#[tokio::test]
async fn a_filter_that_cannot_match_gives_nothing_and_a_malformed_one_is_named() {
    let world = World::start(1).await;
    let long = "x".repeat(8000);
    for route in ["/v1/grants", "/v1/employers"] {
        for query in [
            "reference=%00",
            "app=a%00b",
            "reference=%27%20OR%201=1--",
            "app=%ff",
            &format!("reference={long}"),
        ] {
            assert!(all_items(&world.broker, &format!("{route}?{query}")).await.is_empty(), "{query}");
        }
        for query in
            ["limit=0", "limit=1001", "state=ill", "employer=%00", "user=a,b", "after=%00", "colour=red"]
        {
            let detail = world
                .broker
                .admin_get(&format!("{route}?{query}"))
                .await
                .expect_error(400, "invalid_request");
            assert!(detail.contains(query.split('=').next().unwrap()), "{query}: {detail}");
        }
    }
}

#[tokio::test]
async fn the_history_tells_a_grants_life_and_outlasts_it() {
    let mut world = World::start(1).await;
    let wanted = json!({"employer": world.employer(0)});
    world.broker.admin_post("/v1/tokens", wanted).await.expect(200);
    let refusal = json!({"status": 400, "body": {"error": "unauthorized_client"}});
    world.sandbox.fault(json!({"on": "token", "respond": refusal})).await;
    assert_eq!(refresh(&world).await, "failing");
    world.sandbox.clear_faults().await;
    assert_eq!(refresh(&world).await, "active");
    world.sandbox.revoke(world.grant.id).await;
    assert_eq!(refresh(&world).await, "consent_required");

    let path = format!("/v1/grants/{}", world.grant_id);
    let deleted = world.broker.admin_delete(&path).await.expect(200).json();
    assert!(deleted["note"].as_str().unwrap().contains("no revocation"));
    world.call(0).await.expect_error(424, "not_connected");
    world.kill_and_restart().await;

    let events = all_items(&world.broker, &format!("{path}/events?limit=4")).await;
    let life = ["deleted", "consent_required", "recovered", "failing", "token_handed_out", "imported"];
    assert_eq!(column(&events, "kind"), life);
    assert!(column(&events, "detail")[4].contains(world.employer(0)));
    world.broker.admin_get(&path).await.expect_error(404, "not_found");
    world.broker.admin_get("/v1/grants/g_never/events").await.expect_error(404, "not_found");
}

#[tokio::test]
async fn frequent_events_are_bounded_and_push_out_no_others() {
    let world = World::start(1).await;
    for _ in 0..25 {
        world.broker.admin_post("/v1/tokens", json!({"user": world.user.sub})).await.expect(200);
    }
    let events = all_items(&world.broker, &format!("/v1/grants/{}/events?limit=100", world.grant_id)).await;
    assert_eq!(column(&events, "kind"), [vec!["token_handed_out"; 20], vec!["imported"]].concat());
}
