//! There is one store, whatever happens to `search_path` or to the address.

use super::{strict_world, until_problem};
use crate::commands::doctor::Findings;
use crate::harness::{Postgres, Relay};

const STORES: &str = "SELECT count(*) FROM pg_tables WHERE tablename = 'broker_meta'";
const END_SESSIONS: &str =
    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'indeed-broker'";

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_schema_that_comes_first_in_the_search_path_gets_no_second_store() {
    let postgres = Postgres::start().await;
    let world = strict_world(3, |setup| postgres.store_for(setup)).await;
    postgres.execute("CREATE SCHEMA broker").await;
    world.setup.start().await.call(world.employer(0)).await.expect_employer(world.employer(0));
    Findings::of(&world.setup, &[], 0).await.expect("ok", "store", &["schema public"]);

    postgres.execute(&format!("ALTER ROLE broker SET search_path = broker; COMMIT; {END_SESSIONS}")).await;
    world.setup.run(&["serve"]).await.failure(2, &["schema public", "search_path"]);
    world.call(1).await.expect_employer(world.employer(1));
    assert_eq!(postgres.number(STORES).await, 1);

    // A URL that names a schema gets a store of its own there, which running replicas do not move to.
    let url = format!("{}?options=-csearch_path%3Dbroker", postgres.url());
    let separate = world.setup.clone().set("store.url", url).start().await;
    separate.call(world.employer(2)).await.expect_error(424, "not_connected");
    world.call(2).await.expect_employer(world.employer(2));
    assert_eq!(postgres.number(STORES).await, 2);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn an_address_that_leads_to_another_or_an_empty_database_is_an_outage() {
    let (postgres, other) = (Postgres::start().await, Postgres::start().await);
    let relay = Relay::to(&postgres).await;
    let world = strict_world(2, |setup| postgres.store_for(setup).set("store.url", &relay.url)).await;
    world.call(0).await.expect(200);
    for has_store in [false, true] {
        if has_store {
            other.store_for(world.setup.clone()).start().await.stop().await;
        }
        relay.point_at(&other);
        postgres.execute(END_SESSIONS).await;
        until_problem(&world.broker, Some("other_store")).await;
        world.call(0).await.expect_employer(world.employer(0));
        assert!(
            world
                .call(1)
                .await
                .expect_error(503, "token_unavailable")
                .contains("no longer leads to this store")
        );
        assert_eq!(other.number(STORES).await, i64::from(has_store));
        relay.point_at(&postgres);
        until_problem(&world.broker, None).await;
    }
    world.call(1).await.expect_employer(world.employer(1));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_user_that_may_no_longer_use_its_schema_gets_no_second_store() {
    let postgres = Postgres::start().await;
    let world = super::unprivileged_world(&postgres).await;
    postgres.execute("REVOKE USAGE ON SCHEMA plain FROM plain").await;
    world.setup.run(&["serve"]).await.failure(2, &["schema plain", "USAGE"]);
    assert_eq!(postgres.number(STORES).await, 1);
}
