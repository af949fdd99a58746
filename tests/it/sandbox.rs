//! The sandbox's own strictness, switches and faults, over real sockets. Every other test leans on these.

use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{DecodingKey, Validation};
use reqwest::{RequestBuilder, Version};
use serde_json::{Value, json};

use crate::harness::sandbox::{Client, Sandbox, query_param};

// The example in RFC 7636, appendix B.
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const PKCE: &str = "code_challenge=E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM&code_challenge_method=S256";
const CALLBACK: &str = "http://localhost:7483/callback";
const DAY: i64 = 86_400;

async fn send(request: RequestBuilder) -> (u16, Value) {
    let response = request.send().await.unwrap();
    (response.status().as_u16(), response.json().await.unwrap_or_default())
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn refresh(s: &Sandbox, token: &str, employer: &str) -> RequestBuilder {
    let params = [("grant_type", "refresh_token"), ("refresh_token", token), ("employer", employer)];
    s.token_request(&s.clients.confidential, &params)
}

/// A sandbox, with a refresh token of its first user. That grant's id is 1.
async fn connected(flags: &[&str]) -> (Sandbox, String) {
    let s = Sandbox::start_with(flags).await;
    let token = s.mint(&s.users[0]).await.refresh_token;
    (s, token)
}

async fn access(s: &Sandbox, token: &str, employer: &str) -> String {
    text(&send(refresh(s, token, employer)).await.1["access_token"]).into()
}

fn link(s: &Sandbox, client: &Client, more: &str) -> String {
    let query = format!("client_id={}&redirect_uri={CALLBACK}&response_type=code&state=a+b", client.id);
    format!("{}/oauth/v2/authorize?{query}&scope=email+offline_access+employer_access&{more}", s.auth_url)
}

async fn code(s: &Sandbox, client: &Client, more: &str) -> String {
    query_param(&s.allow(&link(s, client, more), &s.users[0], None).await, "code").unwrap()
}

async fn redeem(s: &Sandbox, client: &Client, code: &str, redirect: &str, verifier: &str) -> (u16, Value) {
    let params = [
        ("grant_type", "authorization_code"),
        ("code", code),
        ("redirect_uri", redirect),
        ("code_verifier", verifier),
    ];
    send(s.token_request(client, &params)).await
}

fn graphql(s: &Sandbox, token: &str, body: Value) -> RequestBuilder {
    let request = s.http.post(format!("{}/graphql", s.api_url)).bearer_auth(token);
    request.header("indeed-client-id", &s.clients.confidential.id).json(&body)
}

fn campaigns(s: &Sandbox, token: &str) -> RequestBuilder {
    s.http.get(format!("{}/ads/v1/campaigns", s.api_url)).bearer_auth(token)
}

async fn verify(s: &Sandbox, reply: &Value) -> Option<Value> {
    let keys = send(s.http.get(format!("{}/.well-known/keys", s.auth_url))).await.1;
    let keys: JwkSet = serde_json::from_value(keys).unwrap();
    let header = jsonwebtoken::decode_header(text(&reply["id_token"])).ok()?;
    let mut validation = Validation::new(header.alg);
    validation.set_audience(&[&s.clients.confidential.id]);
    validation.set_issuer(&[&s.auth_url]);
    let key = DecodingKey::from_jwk(keys.find(&header.kid?)?).unwrap();
    jsonwebtoken::decode(text(&reply["id_token"]), &key, &validation).ok().map(|token| token.claims)
}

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
async fn a_code_works_once_within_ten_minutes_for_its_own_redirect_url_and_verifier() {
    let s = Sandbox::start().await;
    let app = &s.clients.public;
    let without_pkce = s.allow(&link(&s, app, ""), &s.users[0], None).await;
    assert_eq!(query_param(&without_pkce, "error").unwrap(), "invalid_request");
    let other = "x".repeat(43);
    let cases = [
        (0, "http://localhost/", VERIFIER),
        (0, CALLBACK, ""),
        (0, CALLBACK, &other),
        (600, CALLBACK, VERIFIER),
    ];
    for (wait, redirect, verifier) in cases {
        let code = code(&s, app, PKCE).await;
        s.advance_clock(wait).await;
        assert_eq!(redeem(&s, app, &code, redirect, verifier).await.1["error"], "invalid_grant");
    }
    let code = code(&s, app, PKCE).await;
    assert_eq!(redeem(&s, app, &code, CALLBACK, VERIFIER).await.0, 200);
    assert_eq!(redeem(&s, app, &code, CALLBACK, VERIFIER).await.0, 400);
    assert_eq!(s.grant(1).await["reason"], "code_reused");
}

#[tokio::test]
async fn the_callback_and_tokens_follow_the_users_answers() {
    let s = Sandbox::start().await;
    let (app, user) = (&s.clients.confidential, &s.users[0]);
    let url = link(&s, app, "prompt=select_employer");
    let chosen = s.allow(&url, user, Some(&user.employers[1].id)).await;
    for (name, value) in [("employer", user.employers[1].id.as_str()), ("state", "a b"), ("iss", &s.auth_url)]
    {
        assert_eq!(query_param(&chosen, name).unwrap(), value);
    }
    assert_eq!(query_param(&s.allow(&url, user, None).await, "employer"), None);
    assert_eq!(query_param(&s.decline(&url, user).await, "error").unwrap(), "access_denied");

    s.mint(user).await;
    let partial = s.answer(&url, &[("user", &user.email), ("decision", "allow"), ("scope", "email")]).await;
    let (_, reply) = redeem(&s, app, &query_param(&partial, "code").unwrap(), CALLBACK, "").await;
    assert_eq!((text(&reply["scope"]), reply.get("refresh_token")), ("email", None));
    assert_eq!(reply["consented_scope"], "email offline_access employer_access");
    let userinfo =
        s.http.get(format!("{}/v2/api/userinfo", s.auth_url)).bearer_auth(text(&reply["access_token"]));
    assert_eq!(
        send(userinfo).await.1,
        json!({ "sub": user.sub, "email": user.email, "email_verified": true })
    );
}

#[tokio::test]
async fn screens_show_markup_as_text_and_never_redirect_to_an_unregistered_url() {
    let s = Sandbox::start().await;
    let user = s.put_user(json!({ "email": "<i>@example.com", "employers": [{ "name": "<i>Co" }] })).await;
    let url = link(&s, &s.clients.confidential, "prompt=select_employer");
    let answers = [("user", user.sub.as_str()), ("decision", "allow"), ("scope", "employer_access")];
    let stray = s.http.get(url.replace("/callback", "/callback/<i>"));
    for (request, status) in [(s.http.get(&url), 200), (s.http.post(&url).form(&answers), 200), (stray, 400)]
    {
        let response = request.send().await.unwrap();
        assert_eq!(response.status(), status);
        let page = response.text().await.unwrap();
        assert!(page.contains("&#60;i&#62;") && !page.contains("<i>"), "{page}");
    }
}

#[tokio::test]
async fn token_requests_must_be_well_formed_and_basic_is_not_url_decoded() {
    let s = Sandbox::start().await;
    let app = s
        .put_client("feed", json!({ "secret": "a+b%20:c", "flows": ["client_credentials"], "employers": 2 }))
        .await;
    let grant_type = ("grant_type", "client_credentials");
    let bare =
        || s.http.post(format!("{}/oauth/v2/tokens", s.api_url)).basic_auth("feed", app.secret.as_ref());
    let accepting = || bare().header("accept", "application/json");
    let twice = s.token_request(&app, &[grant_type]).basic_auth("feed", app.secret.as_ref());
    for bad in [
        bare().form(&[grant_type]),
        accepting().json(&[grant_type]),
        accepting().form(&[grant_type; 2]),
        twice,
    ] {
        assert_eq!(send(bad).await.1["error"], "invalid_request");
    }
    let (_, reply) = send(accepting().form(&[grant_type])).await;
    assert_eq!((reply.get("refresh_token"), reply.get("id_token")), (None, None));
    assert!(text(&reply["access_token"]).len().abs_diff(720) < 4);
    let appinfo =
        s.http.get(format!("{}/v2/api/appinfo", s.auth_url)).bearer_auth(text(&reply["access_token"]));
    assert_eq!(send(appinfo).await.1["employers"][1]["id"], app.employers[1].id);
}

#[tokio::test]
async fn each_rotation_mode_treats_the_old_refresh_token_as_it_says() {
    let modes =
        [("off", 200, 200), ("keep_old", 200, 200), ("expire_old", 400, 200), ("revoke_on_reuse", 400, 400)];
    for (mode, old_again, new_after) in modes {
        let (s, old) = connected(&["--rotation", mode]).await;
        let new = send(refresh(&s, &old, "")).await.1["refresh_token"].take();
        assert_eq!(new == old, mode == "off");
        assert_eq!(send(refresh(&s, &old, "")).await.0, old_again, "{mode}");
        assert_eq!(s.count("spent_token_reuses").await, u64::from(mode != "off"));
        assert_eq!(send(refresh(&s, text(&new), "")).await.0, new_after, "{mode}");
    }
}

#[tokio::test]
async fn access_tokens_last_their_lifetime_and_refresh_tokens_sixty_idle_days() {
    let (s, token) = connected(&[]).await;
    for _ in 0..2 {
        let access = access(&s, &token, "").await;
        s.advance_clock(59 * DAY).await;
        assert_eq!(send(campaigns(&s, &access)).await.1["meta"]["errors"][0]["type"], "INVALID_TOKEN");
    }
    assert_eq!(s.count("expired_token_calls").await, 2);
    s.advance_clock(DAY).await;
    assert_eq!(send(refresh(&s, &token, "")).await.1["error"], "invalid_grant");
    assert_eq!(s.grant(1).await["reason"], "idle");
}

#[tokio::test]
async fn refusals_take_the_status_and_error_of_their_switch() {
    let (s, token) = connected(&["--denied-employer", "403:no"]).await;
    s.set(json!({ "wrong_secret": "400:who", "dead_refresh_token": "401:gone", "retry_after": 7 })).await;
    let denied = &s.users[0].employers[0].id;
    s.deny_employer(denied).await;
    let stranger = Client { secret: None, ..s.clients.confidential.clone() };
    for (request, status, error) in [
        (refresh(&s, &token, denied), 403, "no"),
        (refresh(&s, &token, &s.users[1].employers[0].id), 403, "no"),
        (refresh(&s, "unknown", ""), 401, "gone"),
        (s.token_request(&stranger, &[]), 400, "who"),
    ] {
        let reply = send(request).await;
        assert_eq!((reply.0, text(&reply.1["error"])), (status, error));
    }
    s.set(json!({ "token_rate_limit": 1 })).await;
    let replies = futures_util::future::join_all((0..5).map(|_| refresh(&s, &token, "").send())).await;
    let limited = replies.into_iter().flatten().find(|reply| reply.status() == 429).unwrap();
    assert_eq!(limited.headers()["retry-after"], "7");
}

#[tokio::test]
async fn a_new_token_or_consent_ends_the_earlier_one_when_switched_on() {
    for (which, same, other) in [("off", 200, 200), ("same_employer", 401, 200), ("whole_grant", 401, 401)] {
        let (s, token) =
            connected(&["--new-token-ends-earlier", which, "--new-consent-ends-earlier", "true"]).await;
        let (a, b) = (&s.users[0].employers[0].id, &s.users[0].employers[1].id);
        let tokens = [access(&s, &token, b).await, access(&s, &token, a).await, access(&s, &token, a).await];
        for (access, status) in tokens.iter().zip([other, same, 200]) {
            assert_eq!(send(campaigns(&s, access)).await.0, status, "{which}");
        }
        s.mint(&s.users[0]).await;
        assert_eq!(s.grant(1).await["reason"], "new_consent");
        assert_eq!(send(campaigns(&s, &tokens[2])).await.0, 401);
    }
}

#[tokio::test]
async fn id_tokens_verify_against_the_published_keys_unless_a_fault_spoils_them() {
    let (s, token) = connected(&[]).await;
    let app = &s.clients.confidential;
    for signing in ["es256", "rs256"] {
        s.set(json!({ "id_token": signing })).await;
        let (_, reply) = redeem(&s, app, &code(&s, app, "nonce=n1").await, CALLBACK, "").await;
        let claims = verify(&s, &reply).await.unwrap();
        assert_eq!(
            (text(&claims["nonce"]), &claims["employers"][2]["id"]),
            ("n1", &json!(s.users[0].employers[2].id))
        );
        for flaw in ["bad_signature", "wrong_audience", "wrong_issuer", "expired", "alg_none", "hs256"] {
            s.fault(json!({ "on": "token", "times": 1, "id_token": flaw })).await;
            assert_eq!(verify(&s, &send(refresh(&s, &token, "")).await.1).await, None, "{flaw}");
        }
        s.rotate_keys(false).await;
        assert_eq!(verify(&s, &reply).await, None);
        assert!(verify(&s, &send(refresh(&s, &token, "")).await.1).await.is_some());
    }
    s.set(json!({ "id_token": "off" })).await;
    assert_eq!(send(refresh(&s, &token, "")).await.1.get("id_token"), None);
}

#[tokio::test]
async fn graphql_answers_for_the_tokens_employer_and_reports_errors_as_switched() {
    let (s, token) = connected(&[]).await;
    let employer = &s.users[0].employers[1];
    let access = access(&s, &token, &employer.id).await;
    let query = "# mutation\nquery A { e: employer { ...F } } fragment F on Employer { name __typename }
        mutation B($t: String!) { createJob(title: $t) { title } }";
    let run = |name| {
        graphql(&s, &access, json!({ "query": query, "operationName": name, "variables": { "t": "Cook" } }))
    };
    let (_, reply) = send(run("A").header("x-test-expect", "mine")).await;
    assert_eq!(reply["data"], json!({ "e": { "name": employer.name, "__typename": "Employer" } }));
    assert_eq!(reply["extensions"]["sandbox"]["sub"], s.users[0].sub);
    let call = s.calls().await.remove(0);
    assert_eq!((text(&call["employer"]), text(&call["expect"])), (employer.id.as_str(), "mine"));
    assert_eq!(send(run("B")).await.1["data"]["createJob"]["title"], "Cook");
    for bad in ["{ nope }", "{ jobs }", "{ \"é", "{ ...A } fragment A on Query { ...A }", &"{a".repeat(5000)]
    {
        let (status, reply) = send(graphql(&s, &access, json!({ "query": bad }))).await;
        assert!(status == 200 && reply["errors"].is_array(), "{bad}");
    }
    let unnamed = s.http.post(format!("{}/graphql", s.api_url)).bearer_auth(&access).json(&json!({}));
    assert_eq!(send(unnamed).await.0, 400);

    s.invalidate_access_tokens().await;
    for (how, status, runs) in
        [("http_401", 401, false), ("unauthenticated", 200, false), ("forbidden", 200, true)]
    {
        s.set(json!({ "graphql_bad_token": how, "mutation_runs_on_bad_token": runs })).await;
        let reply = send(run("B")).await;
        let code = if how == "forbidden" { "FORBIDDEN" } else { "UNAUTHENTICATED" };
        assert_eq!((reply.0, text(&reply.1["errors"][0]["extensions"]["code"])), (status, code));
        assert_eq!(s.count("mutations").await, 1 + u64::from(runs));
    }
}

#[tokio::test]
async fn the_event_stream_starts_at_once_and_closes_with_its_reader() {
    let (s, token) = connected(&[]).await;
    let url = format!("{}/sse/notifications/message-update?interval_ms=600000", s.api_url);
    let mut stream = s.http.get(url).bearer_auth(access(&s, &token, "").await).send().await.unwrap();
    assert!(String::from_utf8_lossy(&stream.chunk().await.unwrap().unwrap()).contains(&s.users[0].sub));
    assert_eq!(s.count("open_streams").await, 1);
    drop(stream);
    s.wait_for_count("open_streams", |open| open == 0).await;
}

#[tokio::test]
async fn a_dropped_connection_rotates_only_if_it_drops_after_processing() {
    for version in ["--plain-auth", "--http1-only"] {
        let (s, token) = connected(&["--rotation", "expire_old", version]).await;
        for (phase, rotations) in [("before", 0), ("after", 1)] {
            s.fault(json!({ "on": "token", "times": 1, "drop": phase })).await;
            assert!(!refresh(&s, &token, "").send().await.unwrap_err().is_timeout());
            let last = s.exchanges().await.pop().unwrap();
            assert_eq!((&last["reply_dropped"], &last["answered_ms"]), (&json!(true), &Value::Null));
            assert_eq!(s.count("rotations").await, rotations);
        }
        s.wait_for_count("exchanges_in_flight", |count| count == 0).await;
    }
}

#[tokio::test]
async fn hung_exchanges_count_as_concurrent_until_released_or_abandoned() {
    let (s, token) = connected(&["--http1-only"]).await;
    s.fault(json!({ "on": "token", "hang": "before" })).await;
    let [leaves, stays] = [(); 2].map(|()| tokio::spawn(send(refresh(&s, &token, ""))));
    s.wait_for_count("peak_concurrent_per_grant", |peak| peak == 2).await;
    leaves.abort();
    s.wait_for_count("exchanges_by_outcome/abandoned", |count| count == 1).await;
    s.release().await;
    assert_eq!(stays.await.unwrap().0, 200);
}

#[tokio::test]
async fn faults_hit_only_what_they_match_as_often_as_asked() {
    let (s, token) = connected(&["--rotation", "revoke_on_reuse"]).await;
    let employer = &s.users[0].employers[0].id;
    s.fault(json!({ "on": "token", "employer": employer, "times": 2, "respond": { "status": 503 } })).await;
    s.fault(
        json!({ "on": "token", "set": { "expires_in": "9" }, "remove": ["refresh_token"], "pad_bytes": 99 }),
    )
    .await;
    for (employer, status) in [(employer.as_str(), 503), ("", 200), (employer, 503), (employer, 200)] {
        assert_eq!(send(refresh(&s, &token, employer)).await.0, status);
    }
    let (_, reply) = send(refresh(&s, &token, "")).await;
    assert_eq!((text(&reply["expires_in"]), reply.get("refresh_token")), ("9", None));
    assert_eq!((text(&reply["padding"]).len(), s.count("rotations").await), (99, 0));
    let secrets = s.secrets().await;
    for secret in [&token, text(&reply["access_token"]), text(&reply["id_token"])] {
        assert!(secrets.iter().any(|known| known == secret));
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
