//! Clients that were written for Indeed: stand-ins, the forward proxy, and real programs.

mod forward_proxy;
mod outside;
mod stand_ins;
mod token_requests;

use http::Request;

use crate::harness::Reply;
use crate::http::rig::{Rig, full};

const KEY: &str = "a+caller/key=of%20some-length";

fn token_request() -> http::request::Builder {
    Request::post("/oauth/v2/tokens").header("content-type", "application/x-www-form-urlencoded")
}

fn form(fields: &[(&str, &str)]) -> String {
    serde_urlencoded::to_string(fields).unwrap()
}

async fn ask(rig: &Rig, body: &str) -> Reply {
    rig.send(token_request(), full(body.to_owned())).await.reply().await
}

/// A stand-in for the rig's app. `more` are further fields of the form.
async fn stand_in(rig: &Rig, more: &[(&str, &str)]) -> String {
    let fields = [&[("grant_type", "client_credentials"), ("client_id", "the-client")], more].concat();
    ask(rig, &form(&fields)).await.expect(200).json()["access_token"].as_str().unwrap().into()
}

fn call_with(stand_in: &str) -> http::request::Builder {
    Request::get("/ads/v1/campaigns").header("authorization", format!("Bearer {stand_in}"))
}

#[track_caller]
fn expect_oauth_error(reply: &Reply, status: u16, error: &str, words: &str) {
    assert_eq!((reply.status, reply.json()["error"].as_str()), (status, Some(error)), "{}", reply.text());
    assert!(reply.json()["error_description"].as_str().unwrap().contains(words), "{words}: {}", reply.text());
    assert_eq!(reply.header("content-type"), Some("application/json"));
    assert!(reply.header("broker-error").is_some());
}
