//! One damaged row harms one grant, and is reported.

use serde_json::json;

use crate::commands::doctor::Findings;
use crate::harness::{Postgres, Sandbox, Setup, until};

async fn a_damaged_refresh_token(store: impl FnOnce(Setup) -> Setup, alter: impl AsyncFn(&Setup, &str)) {
    let sandbox = Sandbox::start().await;
    let setup = store(Setup::new(&sandbox));
    let (broker, mut grants) = (setup.start().await, Vec::new());
    for number in 0..20 {
        let employers =
            json!([{"id": "shared", "name": "Shared"}, {"id": format!("own{number}"), "name": "Own"}]);
        let user = sandbox.put_user(json!({"employers": employers})).await;
        grants.push((broker.import(&sandbox.mint(&user).await).await, user.sub));
    }
    let [before, after] = ["before", "after"].map(|name| setup.path(name).display().to_string());
    setup.run(&["backup", &before]).await.success();
    let newest = &grants[19].0;
    alter(
        &setup,
        &format!(
            "UPDATE broker_grants SET refresh_token = substr(refresh_token, 1, 40) WHERE id = '{newest}'"
        ),
    )
    .await;

    assert_eq!(
        broker.call("shared").await.expect_employer("shared").header("sandbox-user"),
        Some(&*grants[18].1)
    );
    assert!(broker.call("own19").await.expect_error(503, "token_unavailable").contains("damaged"));
    assert_eq!(broker.admin_get(&format!("/v1/grants/{newest}")).await.json()["state"], "failing");
    assert!(
        broker.wait_for_event("a row of the store is damaged").await["what"]
            .as_str()
            .unwrap()
            .contains(newest)
    );
    assert_eq!(broker.metric("store_damaged_values", &[]).await, 1.0);
    Findings::of(&setup, &[], 1).await.expect("fail", "keys", &[newest]);
    let backup = setup.run(&["backup", &after]).await;
    assert!(backup.stderr.contains(newest) && backup.success().contains("Saved 19 grants"));

    assert!(setup.run(&["restore", &before]).await.success().contains("1 replaced"));
    until("it serves again", async || broker.call("own19").await.status == 200).await;
}

#[tokio::test]
async fn one_damaged_refresh_token_of_twenty_stops_nothing_else_on_sqlite() {
    a_damaged_refresh_token(Setup::on_sqlite, async |setup, sql| setup.alter_sqlite("state/store.db", sql))
        .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn one_damaged_refresh_token_of_twenty_stops_nothing_else_on_postgres() {
    let postgres = Postgres::start().await;
    a_damaged_refresh_token(|setup| postgres.store_for(setup), async |_, sql| postgres.execute(sql).await)
        .await;
}

#[tokio::test]
async fn other_damaged_values_cost_no_grant_no_list_and_no_backup() {
    let world = super::strict_world(2, Setup::on_sqlite).await;
    let (broker, id) = (&world.broker, &world.grant_id);
    world.call(0).await.expect(200);
    world.setup.alter_sqlite(
        "state/store.db",
        "UPDATE broker_grants SET state = 'actve', cause = '?', due_at = 'soon', email = x'ff', user_id = 'a,b', \
         refreshed_at = 9223372036854775807; UPDATE broker_events SET kind = '?'; \
         UPDATE broker_employers SET name = x'00'; UPDATE broker_access_tokens SET expires_at = 'never'",
    );
    for path in ["/v1/grants", "/v1/employers", &format!("/v1/grants/{id}")] {
        assert!(broker.admin_get(path).await.expect(200).text().contains(id), "{path}");
    }
    broker.admin_get(&format!("/v1/grants/{id}/events")).await.expect(200);
    assert!(
        world
            .setup
            .run(&["backup", world.setup.path("b").to_str().unwrap()])
            .await
            .success()
            .contains("Saved 1")
    );
    world.call(1).await.expect_employer(world.employer(1));
    assert_eq!(world.stored_grant().await["state"], "active");
    assert!(broker.metric("store_damaged_values", &[]).await >= 5.0);
    broker.admin_delete(&format!("/v1/grants/{id}")).await.expect(200);
    world.call(1).await.expect_error(424, "not_connected");
}

#[tokio::test]
async fn a_damaged_record_of_the_clock_does_not_stop_the_start() {
    let mut world = super::strict_world(1, Setup::on_sqlite).await;
    world.broker.stop().await;
    world.setup.alter_sqlite("state/store.db", "UPDATE broker_meta SET value = 'x' WHERE name = 'clock'");
    world.broker = world.setup.start().await;
    world.call(0).await.expect_employer(world.employer(0));
    assert_eq!(world.broker.metric("store_damaged_values", &[]).await, 1.0);
}

#[tokio::test]
async fn damaged_counters_and_key_ids_stop_neither_a_start_nor_a_deletion() {
    for damage in [
        "UPDATE broker_meta SET value = 0 WHERE name = 'change_seq'",
        "UPDATE broker_meta SET value = 'x' WHERE name = 'change_seq'",
        "DELETE FROM broker_meta WHERE name = 'change_seq'",
        "INSERT INTO broker_keys VALUES (x'ff', 1); UPDATE broker_events SET seq = 'x'",
    ] {
        let mut world = super::strict_world(1, Setup::on_sqlite).await;
        world.broker.stop().await;
        world.setup.alter_sqlite("state/store.db", damage);
        world.broker = world.setup.start().await;
        world.call(0).await.expect(200);
        world.broker.admin_delete(&format!("/v1/grants/{}", world.grant_id)).await.expect(200);
        world.call(0).await.expect_error(424, "not_connected");
    }
}
