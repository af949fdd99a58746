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

#[tokio::test]
async fn it_names_the_scope_that_a_call_lacks_and_how_to_get_it() {
    const CAMPAIGNS: &str = "employer.advertising.campaign.read";
    let world = World::start(0).await;
    let (user, defaults) = (world.sandbox.add_user(1).await, ["email", "offline_access", "employer_access"]);
    world.broker.import(&world.sandbox.mint_with(json!({"user": user.sub, "scopes": defaults})).await).await;
    let ask = ["--employer", &user.employers[0].id];
    assert!(world.broker.call(ask[1]).await.expect(403).text().contains("INSUFFICIENT_SCOPE"));

    let setup = world.setup.clone().set("apps.default.scopes", defaults);
    Findings::of(&setup, &ask, 0).await.expect(
        "note",
        "scopes",
        &["INSUFFICIENT_SCOPE", CAMPAIGNS, "apps.default.scopes"],
    );
    let setup = setup.set("apps.default.scopes", [&defaults[..], &[CAMPAIGNS]].concat());
    Findings::of(&setup, &ask, 0).await.expect(
        "warn",
        "scopes",
        &["INSUFFICIENT_SCOPE", CAMPAIGNS, "indeed-broker connect"],
    );
}
