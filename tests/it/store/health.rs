//! A store that cannot be reached or cannot write says why, and a commit is durable.

use super::{strict_world, until_problem};
use crate::commands::doctor::Findings;
use crate::harness::postgres::PASSWORD;
use crate::harness::{Postgres, Relay, Sandbox, Setup, until};

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_rotation_survives_a_crash_although_the_server_commits_lazily() {
    let mut postgres = Postgres::start().await;
    postgres.alter("synchronous_commit", "off").await;
    postgres.alter("wal_writer_delay", "10s").await;
    let mut world = strict_world(2, |setup| postgres.store_for(setup)).await;
    Findings::of(&world.setup, &[], 0).await.expect("warn", "commit", &["fsync is off"]);
    postgres.execute("CHECKPOINT").await;
    world.call(0).await.expect(200);
    postgres.crash();
    postgres.resume().await;
    world.kill_and_restart().await;
    world.call(1).await.expect_employer(world.employer(1));
    world.assert_grant_is_whole().await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_store_that_cannot_write_is_reported_in_the_log_a_metric_and_doctor_and_still_serves_stored_tokens()
{
    let postgres = Postgres::start().await;
    postgres
        .execute(
            "CREATE FUNCTION full_disk() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END'",
        )
        .await;
    let world = strict_world(3, |setup| postgres.store_for(setup)).await;
    let other = world.setup.start().await;
    other.call(world.employer(0)).await.expect(200);
    let findings = Findings::of(&world.setup, &[], 0).await;
    for check in ["writable", "primary", "space"] {
        findings.expect("ok", check, &[]);
    }
    findings.expect("note", "store_tls", &["not encrypted"]);

    postgres.alter("default_transaction_read_only", "on").await;
    until_problem(&world.broker, Some("read_only")).await;
    assert!(
        world.broker.wait_for_event("the store cannot write").await["error"]
            .as_str()
            .unwrap()
            .contains("read-only")
    );
    Findings::of(&world.setup, &[], 1).await.expect("fail", "writable", &["default_transaction_read_only"]);
    world.call(0).await.expect_employer(world.employer(0));
    assert!(world.call(1).await.expect_error(503, "token_unavailable").contains("read-only"));
    world.broker.probe("/readyz").await.expect(200);
    postgres.alter("default_transaction_read_only", "off").await;
    until_problem(&world.broker, None).await;

    let refuse = |table| {
        format!("CREATE TRIGGER refuse BEFORE INSERT OR UPDATE ON {table} EXECUTE FUNCTION full_disk()")
    };
    postgres.execute(&["broker_leases", "broker_meta"].map(refuse).join("; ")).await;
    assert!(world.call(1).await.expect_error(503, "token_unavailable").contains("no space"));
    until_problem(&world.broker, Some("full")).await;
    Findings::of(&world.setup, &[], 1).await.expect("fail", "writable", &["no space"]);
    postgres.execute("DROP FUNCTION full_disk CASCADE").await;
    until_problem(&world.broker, None).await;
    world.call(1).await.expect_employer(world.employer(1));
    world.assert_grant_is_whole().await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn the_real_cause_of_a_failed_connection_is_named() {
    let (mut postgres, sandbox) = (Postgres::start().await, Sandbox::start().await);
    let setup = postgres.store_for(Setup::new(&sandbox));
    postgres.execute(&format!("CREATE ROLE limited LOGIN PASSWORD '{PASSWORD}' CONNECTION LIMIT 0")).await;
    for (url, cause) in [
        (postgres.url().replace(&postgres.address(), "127.0.0.1:1"), "Connection refused"),
        (postgres.url().replace("//broker", "//limited"), "too many connections for role"),
    ] {
        let setup = setup.clone().set("store.url", url);
        assert!(
            setup.spawn().wait_for_event("waiting for the store").await["error"]
                .as_str()
                .unwrap()
                .contains(cause)
        );
        Findings::of(&setup, &[], 1).await.expect("fail", "store", &[cause]);
    }
    let wrong = postgres.start_bouncer().await.replace(PASSWORD, "wrong");
    setup.set("store.url", wrong).run(&["serve"]).await.failure(1, &["authentication failed"]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_slow_connect_is_waited_for_as_long_as_the_url_says() {
    let postgres = Postgres::start().await;
    let relay = Relay::to(&postgres).await;
    relay.delay_connects(2500);
    let with_timeout = |setup: Setup, seconds: u32| {
        setup.set("store.url", format!("{}?connect_timeout={seconds}", relay.url))
    };
    let world = strict_world(1, |setup| with_timeout(postgres.store_for(setup), 10)).await;
    world.call(0).await.expect_employer(world.employer(0));
    assert!(world.broker.events("the store is down").is_empty());
    let impatient = with_timeout(world.setup.clone(), 2).spawn();
    until("it says why", async || impatient.log().contains("connect_timeout, 2 s")).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_missing_privilege_is_reported_until_it_is_granted() {
    let postgres = Postgres::start().await;
    let world = super::unprivileged_world(&postgres).await;
    postgres.execute("REVOKE UPDATE ON plain.broker_grants FROM plain").await;
    world.call(0).await.expect(503);
    until("a check finds it too", async || world.broker.log().contains("may not change broker_grants")).await;
    until_problem(&world.broker, Some("write_failed")).await;
    assert!(world.broker.events("the store can write again").is_empty());
    postgres.execute("GRANT UPDATE ON plain.broker_grants TO plain").await;
    until_problem(&world.broker, None).await;
}
