//! `doctor --employer` says what a real call then finds.

use serde_json::json;

use super::doctor::Findings;
use crate::harness::{Sandbox, Setup, World};

#[tokio::test]
async fn it_names_the_grant_that_a_call_uses() {
    let world = World::start(1).await;
    let (employer, ask) = (world.employer(0), ["--employer", world.employer(0)]);
    let colleague = world.sandbox.put_user(json!({"employers": [{"id": employer, "name": "Acme"}]})).await;
    let newer = world.broker.import(&world.sandbox.mint(&colleague).await).await;
    Findings::of(&world.setup, &ask, 0)
        .await
        .expect("ok", "employer", &["Acme", &newer, &colleague.email])
        .expect("note", "employer", &[&world.grant_id, "stands by"]);
    assert_eq!(world.call(0).await.header("sandbox-user"), Some(&*colleague.sub));

    world.setup.run(&["grants", "disable", &newer, employer]).await.success();
    Findings::of(&world.setup, &ask, 0).await.expect("ok", "employer", &[&world.grant_id]).expect(
        "note",
        "employer",
        &[&newer, "disabled"],
    );
    assert_eq!(world.call(0).await.header("sandbox-user"), Some(&*world.user.sub));
}

#[tokio::test]
async fn it_gives_the_code_that_a_call_gets_and_the_remedy() {
    let world = World::start(4).await;
    let agree = async |employer: &str, code: &str, remedy: &str| {
        world.broker.call(employer).await.expect_error(424, code);
        Findings::of(&world.setup, &["--employer", employer], 1).await.expect(
            "fail",
            "employer",
            &[code, remedy],
        );
    };
    agree("stranger", "not_connected", "indeed-broker connect").await;
    world.setup.run(&["grants", "disable", &world.grant_id, world.employer(0)]).await.success();
    agree(world.employer(0), "not_connected", "grants enable").await;
    world.sandbox.deny_employer(world.employer(1)).await;
    agree(world.employer(1), "employer_denied", "grants refresh").await;
    world.sandbox.revoke(world.grant.id).await;
    agree(world.employer(2), "consent_required", "indeed-broker connect").await;
}

#[tokio::test]
async fn it_knows_the_employers_of_a_client_credentials_app() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox).with_service_app("default", &sandbox).set("store.url", "memory:");
    let employer = &sandbox.clients.client_credentials.employers[0];
    Findings::of(&setup, &["--employer", &employer.id], 0).await.expect("ok", "employer", &[&employer.name]);
    Findings::of(&setup, &["--employer", "stranger"], 1).await.expect("fail", "employer", &["stranger"]);
}
