//! `POST /consent`, against the real broker.

use std::io::ErrorKind;
use std::net::TcpListener;

use axum::response::Redirect;
use serde_json::{Value, json};

use super::requests::{send, text};
use crate::harness::{Broker, Sandbox, Setup};

const RETURN_URL: &str = "https://ats.example/done";

/// A broker whose redirect URL the sandbox knows.
async fn start(configure: impl FnOnce(Setup) -> Setup) -> (Sandbox, Broker) {
    let s = Sandbox::start().await;
    let broker = configure(Setup::new(&s).set("consent.return_urls", [RETURN_URL])).start().await;
    s.set_redirect_url(text(&new_link(&broker, json!({})).await["redirect_url"])).await;
    (s, broker)
}

async fn new_link(broker: &Broker, request: Value) -> Value {
    broker.admin_post("/v1/consent-links", request).await.expect(201).json()
}

async fn state_of(broker: &Broker, link: &Value) -> Value {
    broker.admin_get(&format!("/v1/consent-links/{}", text(&link["id"]))).await.json()["state"].take()
}

async fn expect_failure(s: &Sandbox, mut request: Value, status: u16, words: &str) {
    request.as_object_mut().unwrap().entry("user").or_insert(json!("recruiter@example.com"));
    let (actual, body) = send(s.http.post(format!("{}/consent", s.control_url)).json(&request)).await;
    assert!(
        actual == status && body["error"].as_str().is_some_and(|why| why.contains(words)),
        "{actual} {body}"
    );
}

#[tokio::test]
async fn one_call_connects_the_employer_and_reports_the_way_back() {
    let (s, broker) = start(|setup| setup).await;
    let (user, scopes) =
        (&s.users[0], ["offline_access", "employer_access", "employer.advertising.campaign.read"]);
    let link = new_link(&broker, json!({ "scopes": scopes, "return_to": format!("{RETURN_URL}?a=1") })).await;
    let mut ended =
        s.consent(json!({ "link": link["url"], "user": user.email, "employer": user.employers[1].id })).await;
    let back = format!(
        "{RETURN_URL}?a=1&consent_link={}&consent_state=completed&consent_receipt=",
        text(&link["id"])
    );
    assert!(text(&ended["return_to"].take()).starts_with(&back));
    let expected = json!({
        "state": "completed", "heading": "Your Indeed account is connected", "user": user.sub,
        "scopes": scopes, "employers": [user.employers[1].id], "return_to": null,
    });
    assert_eq!(ended, expected);
    broker.call(&user.employers[1].id).await.expect_employer(&user.employers[1].id);
    broker.call(&user.employers[0].id).await.expect_error(424, "not_connected");
    expect_failure(&s, json!({ "link": link["url"] }), 422, "410: This link has been used").await;
}

#[tokio::test]
async fn it_answers_the_brokers_own_picker_behind_a_public_url() {
    let (s, broker) = start(|setup| setup.set("consent.public_url", "https://ats.example/indeed")).await;
    s.set(json!({ "check_scopes": false })).await;
    let (via, [recruiter, manager, _]) = (format!("http://{}", broker.consent), &s.users[..]) else {
        unreachable!()
    };
    let custom = async || new_link(&broker, json!({ "picker": "custom" })).await["url"].take();
    let [first, second, third] = [0, 1, 2].map(|index| &recruiter.employers[index].id);
    s.consent(
        json!({ "link": custom().await, "via": via, "user": recruiter.sub, "employers": [first, third] }),
    )
    .await;
    let all = s.consent(json!({ "link": custom().await, "via": via, "user": manager.sub })).await;
    assert_eq!(all["employers"], json!([manager.employers[0].id, manager.employers[1].id]));
    for employer in [first, third, &manager.employers[1].id] {
        broker.call(employer).await.expect_employer(employer);
    }
    broker.call(second).await.expect_error(424, "not_connected");

    let none =
        json!({ "link": custom().await, "via": via, "user": s.add_user(2).await.sub, "employers": [] });
    expect_failure(&s, none, 422, "Choose at least one employer").await;
}

#[tokio::test]
async fn the_user_can_decline_or_withhold_a_scope() {
    let (s, broker) = start(|setup| setup).await;
    let (user, link) = (&s.users[0].sub, new_link(&broker, json!({ "return_to": RETURN_URL })).await);
    let ended = s.consent(json!({ "link": link["url"], "user": user, "decision": "deny" })).await;
    assert_eq!([&ended["state"], &state_of(&broker, &link).await], ["denied"; 2]);
    assert!(text(&ended["return_to"]).ends_with("consent_state=denied"));

    let link = new_link(&broker, json!({})).await;
    let ended = s.consent(json!({ "link": link["url"], "user": user, "scopes": ["email"] })).await;
    assert_eq!(
        (text(&ended["heading"]), &s.grant(1).await["scopes"]),
        ("Your account is not connected", &json!(["email"]))
    );
}

#[tokio::test]
async fn an_error_names_its_cause_and_leaves_the_link_open() {
    let (s, broker) = start(|setup| setup).await;
    let link = new_link(&broker, json!({})).await;
    let (url, own) = (&link["url"], &s.users[0].employers);
    for (request, words) in [
        (json!({ "link": url, "user": "nobody@example.com" }), "no user has"),
        (json!({ "link": url, "employer": s.users[1].employers[0].id }), "has no employer"),
        (json!({ "link": url, "employers": [own[0].id, own[1].id] }), "takes one"),
        (json!({ "link": url, "scopes": ["other"] }), "does not ask for"),
        (json!({ "link": link["id"] }), "http or https URL"),
        (json!({ "link": format!("{}/counters", s.control_url) }), "/connect/ID"),
    ] {
        expect_failure(&s, request, 400, words).await;
    }
    s.fault(json!({ "on": "token", "times": 1, "respond": { "status": 503 } })).await;
    expect_failure(&s, json!({ "link": url }), 422, "502: Indeed is not answering").await;
    expect_failure(&Sandbox::start().await, json!({ "link": url }), 422, "indeed.auth_url").await;
    expect_failure(&s, json!({ "link": url, "via": "http://127.0.0.1:1" }), 502, "refused").await;
    s.set_redirect_url("http://localhost:1/callback").await;
    expect_failure(&s, json!({ "link": url }), 400, "is not a redirect URL").await;
    assert_eq!(state_of(&broker, &link).await, "pending");
}

#[tokio::test]
async fn it_connects_only_to_loopback() {
    // The unspecified address is not loopback, yet a connection to it would reach this listener and nothing else.
    let (s, listener) = (Sandbox::start().await, TcpListener::bind("127.0.0.1:0").unwrap());
    let outside = format!("http://0.0.0.0:{}", listener.local_addr().unwrap().port());
    let link = format!("{outside}/connect/1");
    expect_failure(&s, json!({ "link": link }), 400, "only to loopback").await;
    expect_failure(&s, json!({ "link": link, "via": outside }), 400, "only to loopback").await;
    listener.set_nonblocking(true).unwrap();
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[tokio::test]
async fn a_redirect_to_the_app_is_reported_and_not_followed_even_on_the_brokers_origin() {
    let (s, listener) = (Sandbox::start().await, tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap());
    let origin = format!("http://{}", listener.local_addr().unwrap());
    s.set_redirect_url(&format!("{origin}/callback")).await;
    let query =
        format!("response_type=code&client_id={}&redirect_uri={origin}/callback", s.clients.confidential.id);
    let authorize = format!("{}/oauth/v2/authorize?{query}", s.auth_url);
    let broker = axum::Router::new()
        .route("/connect/1", axum::routing::get(async move || Redirect::to(&authorize)))
        .route("/callback", axum::routing::get(async || Redirect::to("/app/done")));
    tokio::spawn(axum::serve(listener, broker).into_future());
    let ended = s.consent(json!({ "link": format!("{origin}/connect/1"), "user": s.users[0].sub })).await;
    assert_eq!(ended["return_to"], format!("{origin}/app/done"));
}
