//! Reading back what was sent.

use reqwest::Method;
use serde_json::{Value, json};

use super::caller::employer_caller;
use super::requests::{send, text};
use crate::harness::Sandbox;

#[tokio::test]
async fn a_body_is_read_back_as_it_was_sent_with_its_call() {
    let s = Sandbox::start().await;
    let caller = employer_caller(&s, 0).await;
    caller.get("/v1/campaigns?status=ACTIVE").await;
    caller.create_campaign(json!({ "name": "Köche" })).await;
    send(caller.request(Method::PUT, "/upload").body(vec![0xff, 0])).await;

    let (calls, bodies) = (s.calls().await, s.bodies().await);
    assert_eq!(calls[0]["query"], "status=ACTIVE");
    let expected = json!({
        "seq": 1, "call": calls[1]["seq"], "method": "POST", "path": "/ads/v1/campaigns",
        "employer": s.users[0].employers[0].id, "content_type": "application/json",
        "body": r#"{"name":"Köche"}"#, "bytes": 17, "base64": false, "truncated": false,
    });
    assert_eq!(bodies[0], expected);
    assert_eq!((text(&bodies[1]["body"]), &bodies[1]["base64"]), ("/wA=", &json!(true)));
    assert_eq!(s.get("/record/bodies?after=1").await["items"], json!(bodies[1..]));
    s.reset_record().await;
    assert_eq!(s.bodies().await, Vec::<Value>::new());
}

#[tokio::test]
async fn a_large_body_is_cut_and_the_oldest_ones_make_room() {
    let s = Sandbox::start_with(&["--plain"]).await;
    let caller = employer_caller(&s, 0).await;
    let large = "€".repeat(400_000);
    for _ in 0..34 {
        send(caller.request(Method::POST, "/upload").body(large.clone())).await;
    }
    let last = s.get("/record/bodies?after=33").await["items"][0].take();
    assert_eq!(
        (text(&last["body"]).len(), &last["bytes"], &last["truncated"]),
        ((1 << 20) - 1, &json!(1_200_000), &json!(true))
    );
    assert_eq!(s.get("/record/bodies").await["lost"], 2);
}
