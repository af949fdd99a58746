//! Which scope each API needs.

use serde_json::json;

use super::caller::{code_of, failure_of, message_of, service_caller, titles, user_caller};
use super::operations::{CREATE, FIND, posting};
use crate::harness::Sandbox;

const REFUSED: (u16, &str) = (403, "INSUFFICIENT_SCOPE");

#[tokio::test]
async fn each_sponsored_jobs_route_needs_its_scope_and_a_write_scope_includes_its_read() {
    let s = Sandbox::start().await;
    let routes = ["/v1/campaigns", "/v1/stats", "/v1/account", "/v1/apiquotausage", "/v1/subaccounts"];
    for (scope, open, creates) in [
        ("campaign.read", &routes[..1], false),
        ("campaign", &routes[..1], true),
        ("campaign_report.read", &routes[1..2], false),
        ("campaign_report", &[], false),
        ("account", &routes[2..4], false),
        ("subaccount.read", &routes[4..], false),
    ] {
        let caller = service_caller(&s, &format!("employer.advertising.{scope}"), "").await;
        for route in routes {
            let response = caller.get(route).await;
            let is_as_expected =
                if open.contains(&route) { response.0 < 300 } else { failure_of(&response) == REFUSED };
            assert!(is_as_expected, "{scope} at {route}: {response:?}");
        }
        assert_eq!(caller.create_campaign(json!({ "name": "N" })).await.0, if creates { 201 } else { 403 });
    }
    assert_eq!(s.count("campaigns_created").await, 1);
}

#[tokio::test]
async fn a_users_token_needs_employer_access_too() {
    let s = Sandbox::start().await;
    let grant =
        json!({ "user": s.users[0].sub, "scopes": ["offline_access", "employer.advertising.campaign"] });
    let response = user_caller(&s, grant, "").await.get("/v1/campaigns").await;
    assert_eq!(failure_of(&response), REFUSED);
    assert!(response.1["meta"]["errors"][0]["description"].as_str().unwrap().contains("employer_access"));
}

#[tokio::test]
async fn the_job_apis_need_hosted_job_until_the_checks_are_switched_off() {
    let s = Sandbox::start().await;
    let caller = service_caller(&s, "employer_access", "").await;
    let created = caller.graphql(CREATE, json!({ "input": { "jobPostings": [posting("1", "Cook")] } })).await;
    assert_eq!((code_of(&created), message_of(&created)), ("FORBIDDEN", "Client is not authorized"));
    let found = caller.graphql(FIND, json!({})).await;
    assert!(code_of(&found) == "FORBIDDEN" && message_of(&found).contains("employer.hosted_job"), "{found}");
    assert_eq!(caller.run("{ jobs { id } }", json!({})).await["jobs"], json!([]));
    assert_eq!((s.count("insufficient_scope_calls").await, s.count("mutations").await), (2, 0));

    s.set(json!({ "check_scopes": false })).await;
    caller.create_job("1", "Cook").await;
    assert_eq!(titles(&caller.find(json!({})).await), ["Cook"]);
    assert_eq!(caller.get("/v1/campaigns").await.0, 200);
}
