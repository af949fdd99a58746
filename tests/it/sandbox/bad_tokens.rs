//! How each API reports a bad access token.

use reqwest::Method;
use serde_json::{Value, json};

use super::caller::{code_of, employer_caller, failure_of, message_of, titles};
use super::operations::{CREATE, EXPIRE, FIND, PATCH_EMPLOYER, SEND, UPDATE, posting};
use super::requests::send;
use crate::harness::Sandbox;

#[tokio::test]
async fn each_api_has_its_own_sign_by_default() {
    let s = Sandbox::start().await;
    let caller = employer_caller(&s, 0).await;
    s.advance_clock(3600).await;
    assert_eq!(failure_of(&caller.get("/v1/campaigns").await), (401, "INVALID_TOKEN"));
    let (status, stream) = send(caller.request(Method::GET, "/sse/notifications/message-update")).await;
    assert_eq!((status, &stream["error"]), (400, &json!("invalid_token")));

    for (query, status, code, data) in [
        (CREATE, 200, "FORBIDDEN", Value::Null),
        (EXPIRE, 200, "FORBIDDEN", Value::Null),
        (FIND, 200, "UNAUTHENTICATED", json!({ "findEmployerJobsPartner": null })),
        (UPDATE, 200, "UNAUTHENTICATED", json!({ "jobsIngest": { "updateSourcedJobPostings": null } })),
        (SEND, 200, "UNAUTHENTICATED", json!({ "partnerDisposition": { "send": null } })),
        (PATCH_EMPLOYER, 200, "UNAUTHENTICATED", json!({ "patchEmployer": null })),
        ("{ viewer { sub } }", 401, "UNAUTHENTICATED", Value::Null),
        ("{ not a query", 401, "UNAUTHENTICATED", Value::Null),
    ] {
        let (actual, response) = send(caller.post_graphql(json!({ "query": query }))).await;
        assert_eq!((actual, code_of(&response), &response["data"]), (status, code, &data), "{query}");
        assert_eq!(message_of(&response) == "Client is not authorized", code == "FORBIDDEN");
    }
    let (status, batch) =
        send(caller.post_graphql(json!([{ "query": "{ viewer { sub } }" }, { "query": CREATE }]))).await;
    assert_eq!((status, code_of(&batch[0]), code_of(&batch[1])), (200, "UNAUTHENTICATED", "FORBIDDEN"));
}

#[tokio::test]
async fn the_switch_gives_every_graphql_api_one_sign() {
    let s = Sandbox::start().await;
    let caller = employer_caller(&s, 0).await;
    s.invalidate_access_tokens().await;
    let request =
        json!({ "query": CREATE, "variables": { "input": { "jobPostings": [posting("1", "Cook")] } } });
    for (how, status, code, data) in [
        ("http_401", 401, "UNAUTHENTICATED", Value::Null),
        ("unauthenticated", 200, "UNAUTHENTICATED", Value::Null),
        (
            "nested_nulls",
            200,
            "UNAUTHENTICATED",
            json!({ "jobsIngest": { "createSourcedJobPostings": null } }),
        ),
        ("forbidden", 200, "FORBIDDEN", Value::Null),
    ] {
        s.set(json!({ "graphql_bad_token": how })).await;
        let (actual, response) = send(caller.post_graphql(request.clone())).await;
        assert_eq!((actual, code_of(&response), &response["data"]), (status, code, &data), "{how}");
    }
    assert_eq!(s.count("mutations").await, 0);

    s.set(json!({ "graphql_bad_token": "per_api", "mutation_runs_on_bad_token": true })).await;
    assert_eq!(code_of(&send(caller.post_graphql(request)).await.1), "FORBIDDEN");
    assert_eq!(titles(&employer_caller(&s, 0).await.find(json!({})).await)[2..], ["Cook"]);
}
