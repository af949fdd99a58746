//! Requests to the sandbox, as a client makes them.

use reqwest::RequestBuilder;
use serde_json::Value;

use crate::harness::sandbox::{Client, Sandbox, query_param};

// The example in RFC 7636, appendix B.
pub const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
pub const PKCE: &str =
    "code_challenge=E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM&code_challenge_method=S256";
pub const CALLBACK: &str = "http://localhost:7483/callback";

pub async fn send(request: RequestBuilder) -> (u16, Value) {
    let response = request.send().await.unwrap();
    (response.status().as_u16(), response.json().await.unwrap_or_default())
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

pub fn refresh(s: &Sandbox, token: &str, employer: &str) -> RequestBuilder {
    let params = [("grant_type", "refresh_token"), ("refresh_token", token), ("employer", employer)];
    s.token_request(&s.clients.confidential, &params)
}

/// A sandbox, with a refresh token of its first user. That grant's id is 1.
pub async fn connected(flags: &[&str]) -> (Sandbox, String) {
    let s = Sandbox::start_with(flags).await;
    let token = s.mint(&s.users[0]).await.refresh_token;
    (s, token)
}

pub async fn access(s: &Sandbox, token: &str, employer: &str) -> String {
    text(&send(refresh(s, token, employer)).await.1["access_token"]).into()
}

pub fn link(s: &Sandbox, client: &Client, more: &str) -> String {
    let query = format!("client_id={}&redirect_uri={CALLBACK}&response_type=code&state=a+b", client.id);
    format!("{}/oauth/v2/authorize?{query}&scope=email+offline_access+employer_access&{more}", s.auth_url)
}

pub async fn code(s: &Sandbox, client: &Client, more: &str) -> String {
    query_param(&s.allow(&link(s, client, more), &s.users[0], None).await, "code").unwrap()
}

pub async fn redeem(
    s: &Sandbox,
    client: &Client,
    code: &str,
    redirect: &str,
    verifier: &str,
) -> (u16, Value) {
    let params = [
        ("grant_type", "authorization_code"),
        ("code", code),
        ("redirect_uri", redirect),
        ("code_verifier", verifier),
    ];
    send(s.token_request(client, &params)).await
}

pub fn graphql(s: &Sandbox, token: &str, body: Value) -> RequestBuilder {
    let request = s.http.post(format!("{}/graphql", s.api_url)).bearer_auth(token);
    request.header("indeed-client-id", &s.clients.confidential.id).json(&body)
}

pub fn campaigns(s: &Sandbox, token: &str) -> RequestBuilder {
    s.http.get(format!("{}/ads/v1/campaigns", s.api_url)).bearer_auth(token)
}
