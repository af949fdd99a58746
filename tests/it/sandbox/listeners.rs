//! What each listener serves, and whom the control API refuses.

use reqwest::Version;
use serde_json::json;

use super::requests::{CALLBACK, send};
use crate::harness::Sandbox;

#[tokio::test]
async fn each_origin_serves_only_its_own_routes_in_the_versions_asked_for() {
    for (flags, version) in [(&[][..], Version::HTTP_2), (&["--http1-only"], Version::HTTP_11)] {
        let s = Sandbox::start_with(flags).await;
        let keys = s.http.get(format!("{}/.well-known/keys", s.api_url)).send().await.unwrap();
        assert_eq!((keys.status().as_u16(), keys.version()), (404, version));
        assert_eq!(send(s.http.post(format!("{}/oauth/v2/tokens", s.auth_url))).await.0, 404);
    }
}

#[tokio::test]
async fn the_control_api_refuses_web_pages_and_mistakes() {
    let s = Sandbox::start().await;
    let url = |path| format!("{}{path}", s.control_url);
    for (name, value) in [("host", "other.example"), ("origin", "null"), ("sec-fetch-site", "cross-site")] {
        assert_eq!(send(s.http.get(url("/record/secrets")).header(name, value)).await.0, 403);
    }
    for mistake in [
        s.http.patch(url("/switches")).json(&json!({ "rotaton": "off" })),
        s.http.patch(url("/switches")).json(&json!({ "token_lifetime": 0 })),
        s.http.put(url("/clients/new")).json(&json!({ "redirect_urls": vec![CALLBACK; 6] })),
        s.http.post(url("/clock")).json(&json!({ "advance_seconds": i64::MAX })),
        s.http.post(url("/faults")).json(&json!({ "on": "api", "respond": { "status": 99 } })),
    ] {
        assert_eq!(send(mistake).await.0, 400);
    }
}
