//! Rotating the store's key while replicas serve.

use futures_util::future::join_all;
use tokio::io::{AsyncBufReadExt, BufReader};

use super::{OnStore, strict_world};
use crate::harness::{Broker, Setup, until};

on_both_stores! {
    a_rotation_under_load_can_be_resumed_and_ends_with_the_old_key_gone,
    a_rotation_waits_for_a_replica_that_still_encrypts_with_the_old_key,
}

async fn two_keys() -> [String; 2] {
    [
        Setup::bare().run(&["keys", "generate"]).await.success(),
        Setup::bare().run(&["keys", "generate"]).await.success(),
    ]
}

async fn until_reloaded(broker: &Broker, times: usize) {
    until("the keys are in force", async || broker.events("a new value is in force").len() == times).await;
}

async fn a_rotation_under_load_can_be_resumed_and_ends_with_the_old_key_gone(store: OnStore<'_>) {
    let [old, new] = two_keys().await;
    let mut world = strict_world(300, |setup| {
        store(setup).secret_file("store.key", "keys", &old).set("log.access", false)
    })
    .await;
    for batch in 0..5 {
        join_all((0..50).map(|n| world.call(batch * 50 + n))).await;
    }
    world.setup.write("keys", format!("{new}{old}"));
    until_reloaded(&world.broker, 1).await;

    // Dropping the old key too early is refused, by a running broker and by a starting one.
    world.setup.write("keys", &new);
    world.broker.wait_for_event("the new value is unusable").await;
    world.setup.run(&["serve"]).await.failure(1, &["wrong store key"]);
    world.setup.write("keys", format!("{new}{old}"));

    let mut interrupted = world.setup.command(&["keys", "rotate"]).spawn().unwrap();
    let mut lines = BufReader::new(interrupted.stdout.take().unwrap()).lines();
    while !lines.next_line().await.unwrap().unwrap().ends_with("of 252") {}
    interrupted.kill().await.unwrap();

    let load = async {
        for n in 250..300 {
            world.call(n).await.expect_employer(world.employer(n));
            tokio::time::sleep(std::time::Duration::from_millis(90)).await;
        }
    };
    let report = tokio::join!(world.setup.run(&["keys", "rotate"]), load).0.success();
    assert!(
        !report.contains("Encrypting 252")
            && report.contains("number 2 in the file, encrypts nothing and can go"),
        "{report}"
    );

    world.setup.write("keys", &new);
    world.kill_and_restart().await;
    for n in (0..300).step_by(7) {
        world.call(n).await.expect_employer(world.employer(n));
    }
    assert_eq!(world.exchanges().await, 300);
    world.assert_grant_is_whole().await;
}

async fn a_rotation_waits_for_a_replica_that_still_encrypts_with_the_old_key(store: OnStore<'_>) {
    let [old, new] = two_keys().await;
    let world = strict_world(1, |setup| store(setup).secret_file("store.key", "keys", &old)).await;
    let operator = world.setup.clone().secret_file("store.key", "operator-keys", format!("{new}{old}"));
    operator.run(&["keys", "rotate"]).await.failure(1, &["still encrypts with key"]);
    world.call(0).await.expect_employer(world.employer(0));

    world.setup.write("keys", format!("{new}{old}"));
    until_reloaded(&world.broker, 1).await;
    assert!(operator.run(&["keys", "rotate"]).await.success().contains("can go"));
}
