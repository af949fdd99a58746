//! A grant belongs to its client id. A replica with another never touches or judges it.

use serde_json::json;

use super::customers::{STRICT, connect, connect_overdue, refreshes, until_metric};
use crate::harness::{Sandbox, Setup, until};

const OTHER_CLIENT: &str = "another-valid-client";

/// The same store, with another client that Indeed accepts as the app `name`.
async fn with_other_client(setup: &Setup, sandbox: &Sandbox, name: &str) -> Setup {
    let client = sandbox.put_client(OTHER_CLIENT, json!({})).await;
    (setup.clone().unset("apps.default.client_id").unset("apps.default.client_secret"))
        .set(&format!("apps.{name}.client_id"), client.id)
        .set(&format!("apps.{name}.client_secret"), client.secret)
}

#[tokio::test]
async fn calls_to_a_replica_with_another_client_id_touch_no_grant() {
    let sandbox = Sandbox::start_with(&[STRICT]).await;
    let setup = Setup::new(&sandbox);
    let owner = setup.start().await;
    let customers = connect(&sandbox, &owner, 5, 1).await;
    let before = owner.admin_get("/v1/grants").await.json();
    let stranger = with_other_client(&setup, &sandbox, "default").await.start().await;

    for customer in &customers {
        let advice = stranger.call(customer.employer(0)).await.expect_error(503, "token_unavailable");
        assert!(advice.contains(&sandbox.clients.confidential.id), "{advice}");
        stranger.admin_post(&format!("/v1/grants/{}/refresh", customer.id), json!({})).await;
    }
    assert_eq!(sandbox.count("exchanges").await, 0);
    assert_eq!(owner.admin_get("/v1/grants").await.json(), before);
    for customer in &customers {
        // Webhooks are made from these events.
        let events = owner.admin_get(&format!("/v1/grants/{}/events", customer.id)).await.json();
        assert!(
            events["items"].as_array().unwrap().iter().all(|event| event["kind"] == "imported"),
            "{events}"
        );
        owner.call(customer.employer(0)).await.expect_employer(customer.employer(0));
    }
    until_metric(&stranger, "unowned_grants", &[], 5.0).await;
    until_metric(&owner, "unowned_grants", &[], 0.0).await;
}

#[tokio::test]
async fn a_replica_keeps_only_the_grants_of_its_own_client_id_alive() {
    let sandbox = Sandbox::start_with(&[STRICT]).await;
    let setup = Setup::new(&sandbox);
    connect_overdue(&sandbox, &setup, 3).await;
    let stranger = with_other_client(&setup, &sandbox, "default").await;
    let stranger = stranger.set("tokens.keep_alive", "1s").start().await;
    let own = sandbox.mint_with(json!({"user": sandbox.users[0].sub, "client": OTHER_CLIENT})).await;
    stranger.import(&own).await;

    until("its own grant has had two keep-alives", async || {
        let requests = refreshes(&sandbox).await;
        assert!(requests.iter().all(|request| request["grant"] == own.id), "another client's grant was sent");
        requests.len() >= 3
    })
    .await;
}

#[tokio::test]
async fn the_grants_of_an_app_that_is_no_longer_configured_are_counted() {
    let sandbox = Sandbox::start_with(&[STRICT]).await;
    let setup = Setup::new(&sandbox);
    connect(&sandbox, &setup.start().await, 2, 1).await;
    let broker = with_other_client(&setup, &sandbox, "other").await.start().await;
    until_metric(&broker, "unowned_grants", &[], 2.0).await;
}

#[tokio::test]
async fn grants_from_format_1_go_to_the_client_id_whose_token_they_hold_and_not_to_the_first_that_starts() {
    let sandbox = Sandbox::start_with(&[STRICT]).await;
    let setup = Setup::new(&sandbox).on_sqlite();
    let mut first = setup.start().await;
    let customers = connect(&sandbox, &first, 3, 2).await;
    first.call(customers[0].employer(0)).await.expect(200);
    first.stop().await;
    setup.alter_sqlite("state/store.db", "UPDATE broker_grants SET client_id = NULL");

    let stranger = with_other_client(&setup, &sandbox, "default").await.start().await;
    let owner = setup.start().await;
    for customer in &customers {
        stranger.call(customer.employer(1)).await.expect_error(503, "token_unavailable");
        owner.call(customer.employer(1)).await.expect_employer(customer.employer(1));
    }
}
