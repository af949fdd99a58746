//! `doctor` and the store, mostly while the broker is stopped.

use std::collections::BTreeMap;

use super::doctor::Findings;
use crate::harness::postgres::PASSWORD;
use crate::harness::{Postgres, Sandbox, Setup, World};

async fn stopped() -> World {
    let mut world = World::start_with(&[], 1, Setup::on_sqlite).await;
    world.broker.stop().await;
    let _ = std::fs::remove_file(world.setup.path("state/addresses.json"));
    world
}

fn state_of(setup: &Setup) -> BTreeMap<std::ffi::OsString, Vec<u8>> {
    let files = std::fs::read_dir(setup.path("state")).unwrap().map(Result::unwrap);
    files.map(|file| (file.file_name(), std::fs::read(file.path()).unwrap())).collect()
}

/// Runs `doctor`, and checks that it left every file as it was.
async fn examine(setup: &Setup, code: i32) -> Findings {
    let before = state_of(setup);
    let findings = Findings::of(setup, &[], code).await;
    assert!(state_of(setup) == before, "doctor changed the state folder");
    findings
}

fn alter(setup: &Setup, sql: &str) {
    setup.alter_sqlite("state/store.db", sql);
}

#[tokio::test]
async fn the_right_key_passes_and_a_wrong_or_missing_one_fails() {
    let world = stopped().await;
    examine(&world.setup, 0).await.expect("ok", "store", &["integrity"]).expect(
        "ok",
        "keys",
        &["1 refresh token"],
    );
    let wrong = world.setup.clone().set("store.key", "MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=");
    examine(&wrong, 1).await.expect("fail", "keys", &["wrong store key"]);
    std::fs::remove_file(world.setup.path("state/store.key")).unwrap();
    examine(&world.setup, 1).await.expect("fail", "keys", &["Put the key back"]);
}

#[tokio::test]
async fn neglected_grants_damage_and_a_newer_format_are_found() {
    let world = stopped().await;
    let setup = &world.setup;
    let renamed = setup.clone().unset("apps.default.client_id").unset("apps.default.client_secret");
    examine(&renamed.with_service_app("other", &world.sandbox), 0).await.expect(
        "warn",
        "grants",
        &["[apps.default]"],
    );
    alter(setup, "UPDATE broker_grants SET due_at = 0");
    examine(setup, 0).await.expect("warn", "grants", &["missed a keep-alive"]);
    alter(setup, "UPDATE broker_grants SET refresh_token = substr(refresh_token, 1, 40)");
    examine(setup, 1).await.expect("fail", "keys", &[&world.grant_id]);
    alter(setup, "UPDATE broker_meta SET value = 99 WHERE name = 'schema_version'");
    examine(setup, 1).await.expect("fail", "store", &["format 99"]);
    // An index that disagrees with its table, which only the full check sees.
    let sql = "PRAGMA writable_schema = ON; UPDATE sqlite_schema \
        SET sql = replace(sql, '(reference)', '(email)') WHERE name = 'broker_grants_reference'";
    alter(setup, sql);
    examine(setup, 1).await.expect("fail", "store", &["damaged", "broker_grants_reference"]);
    setup.write("state/store.db", "not a database ".repeat(100));
    examine(setup, 1).await.expect("fail", "store", &["damaged", "restore"]);
}

#[tokio::test]
async fn what_a_killed_broker_left_in_its_log_is_seen_and_kept() {
    let mut world = World::start_with(&[], 1, Setup::on_sqlite).await;
    world.broker.kill().await;
    let _ = std::fs::remove_file(world.setup.path("state/addresses.json"));
    let data = || {
        ["state/store.db", "state/store.db-wal"].map(|name| std::fs::read(world.setup.path(name)).unwrap())
    };
    let before = data();
    Findings::of(&world.setup, &["--employer", world.employer(0)], 0).await.expect(
        "ok",
        "employer",
        &[&world.grant_id],
    );
    assert!(data() == before);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn postgres_is_read_without_a_table_being_made_and_its_faults_are_named() {
    let (mut postgres, sandbox) = (Postgres::start().await, Sandbox::start().await);
    let setup = postgres.store_for(Setup::new(&sandbox));
    Findings::of(&setup, &[], 0).await.expect("note", "store", &["no store yet"]);
    assert_eq!(postgres.number("SELECT count(*) FROM pg_tables WHERE tablename LIKE 'broker%'").await, 0);

    let (broker, user) = (setup.start().await, &sandbox.users[0]);
    let grant = broker.import(&sandbox.mint(user).await).await;
    Findings::of(&setup, &["--employer", &user.employers[0].id], 0)
        .await
        .expect("ok", "keys", &["1 refresh token"])
        .expect("ok", "grants", &["1 active"])
        .expect("ok", "employer", &[&grant]);
    let wrong = setup.clone().set("store.url", postgres.url().replace(PASSWORD, "not-the-password"));
    let findings = Findings::of(&wrong, &[], 1).await;
    assert!(!findings.expect("fail", "store", &["password"]).0.to_string().contains("not-the-password"));
    postgres.crash();
    Findings::of(&setup, &[], 1).await.expect("fail", "store", &["database runs"]);
}

#[tokio::test]
async fn doctor_says_when_a_grant_could_have_more_requests_at_once_and_when_the_breaker_is_open() {
    let keeping = World::start_with(&[], 1, Setup::on_sqlite).await;
    let findings = Findings::of(&keeping.setup, &[], 0).await;
    findings.expect("note", "rotation", &["apps.default.exchanges_per_grant could be raised"]);
    findings.expect("ok", "breaker", &["closed"]);

    let raised = |setup: Setup| setup.on_sqlite().set("apps.default.exchanges_per_grant", 4);
    let rotating = World::start_with(&["--rotation=keep_old"], 1, raised).await;
    rotating.setup.alter_sqlite(
        "state/store.db",
        "UPDATE broker_apps SET is_open = 1; UPDATE broker_grants SET client_id = 'other'",
    );
    rotating.broker.signal(crate::harness::broker::Signal::KILL);
    let findings = Findings::of(&rotating.setup, &[], 0).await;
    findings.expect("warn", "rotation", &["has no effect"]);
    findings.expect("warn", "breaker", &["is open"]);
    findings.expect("warn", "grants", &["client id other"]);
}
