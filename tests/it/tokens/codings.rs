//! Every OAuth response is decoded, although the broker asks for no content coding.

use serde_json::json;

use super::customers::{STRICT, connect};
use super::world;
use crate::harness::{Sandbox, Setup, World};

const CODINGS: [&str; 4] = ["gzip", "deflate", "br", "zstd"];

#[tokio::test]
async fn an_encoded_token_response_is_decoded_and_saved() {
    let world = world(STRICT, CODINGS.len()).await;
    for (n, coding) in CODINGS.into_iter().enumerate() {
        world
            .sandbox
            .fault(json!({"on": "token", "times": 1, "encoding": coding, "chunked": n % 2 == 1}))
            .await;
        world.call(n).await.expect_employer(world.employer(n));
    }
    assert_eq!(world.exchanges().await, CODINGS.len() as u64);
    world.assert_grant_is_whole().await;
}

#[tokio::test]
async fn an_encoded_oauth_error_is_a_verdict() {
    let world = world(STRICT, 1).await;
    world.sandbox.revoke(world.grant.id).await;
    world.sandbox.fault(json!({"on": "token", "encoding": "gzip"})).await;
    world.call(0).await.expect_error(424, "consent_required");
}

#[tokio::test]
async fn the_size_limit_holds_for_the_decoded_response() {
    let limited = |setup: Setup| setup.set("limits.oauth_reply", "64KiB");
    let world = World::start_with(&["--rotation=off"], 1, limited).await;
    world.sandbox.fault(json!({"on": "token", "times": 1, "encoding": "gzip", "pad_bytes": 1 << 20})).await;
    world.call(0).await.expect_error(503, "token_unavailable");
    world.assert_grant_is_whole().await;
}

#[tokio::test]
async fn encoded_keys_and_userinfo_identify_the_user() {
    for (endpoint, id_token, userinfo_calls) in
        [("keys", "--id-token=es256", 0), ("userinfo", "--id-token=off", 1)]
    {
        let sandbox = Sandbox::start_with(&[STRICT, id_token]).await;
        sandbox.fault(json!({"on": endpoint, "encoding": "gzip"})).await;
        let broker = Setup::new(&sandbox).start().await;
        broker.import(&sandbox.mint(&sandbox.users[0]).await).await;
        assert_eq!(sandbox.count("userinfo_calls").await, userinfo_calls, "{endpoint}");
        let customer = connect(&sandbox, &broker, 1, 1).await.remove(0);
        broker.call(customer.employer(0)).await.expect_employer(customer.employer(0));
    }
}

#[tokio::test]
async fn encoded_appinfo_lists_the_employers() {
    let sandbox = Sandbox::start().await;
    sandbox.fault(json!({"on": "appinfo", "encoding": "gzip"})).await;
    let broker = Setup::new(&sandbox).with_service_app("service", &sandbox).start().await;
    let page = broker.admin_get("/v1/employers?app=service").await.expect(200).json();
    assert_eq!(page["items"].as_array().unwrap().len(), sandbox.clients.client_credentials.employers.len());
}
