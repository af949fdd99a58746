//! Queries that are malformed, too large or too deep get an error, and the sandbox carries on.

use reqwest::Method;
use serde_json::{Value, json};

use super::caller::{code_of, employer_caller, message_of};
use super::operations::{CREATE, FIND, posting};
use super::requests::send;
use crate::harness::Sandbox;

fn aliases(count: usize, field: &str) -> String {
    (0..count).map(|number| format!("a{number}:{field} ")).collect()
}

async fn expect_refused(query: &str, variables: Value, code: &str, words: &str) {
    let s = Sandbox::start_with(&["--plain"]).await;
    let caller = employer_caller(&s, 0).await;
    let response = caller.graphql(query, variables).await;
    assert_eq!((code_of(&response), response["data"].is_null()), (code, true), "{}", message_of(&response));
    assert!(
        message_of(&response).contains(words) && response.to_string().len() < 20_000,
        "{}",
        message_of(&response)
    );
    assert_eq!(caller.find(json!({})).await["estimatedTotalResultsCount"], 2);
}

#[tokio::test]
async fn a_mistake_is_named_briefly() {
    expect_refused("{ viewer { sub ", Value::Null, "GRAPHQL_PARSE_FAILED", "expected").await;
    expect_refused(r#"{ node(id: "\ud800") { id } }"#, Value::Null, "GRAPHQL_PARSE_FAILED", "syntax error")
        .await;
    expect_refused(
        "query A { jobs { id } } query B { jobs { id } }",
        Value::Null,
        "GRAPHQL_PARSE_FAILED",
        "operationName",
    )
    .await;
    expect_refused(
        &format!("{{ {} }}", aliases(1000, "nope")),
        Value::Null,
        "GRAPHQL_VALIDATION_FAILED",
        "nope",
    )
    .await;
    expect_refused(FIND, json!({ "first": "é".repeat(100_000) }), "BAD_USER_INPUT", "first").await;
}

#[tokio::test]
async fn a_query_is_held_to_its_size() {
    for (query, words) in [
        (format!("{{ viewer {{ sub }} }} #{}", "x".repeat(4 << 20)), "larger than 4 MiB"),
        (format!("{{ viewer {{ sub {} }} }}", ",".repeat(100_000)), "more than 100000 tokens"),
        (format!("{{ {}: viewer {{ sub }} }}", "a".repeat(257)), "longer than 256"),
    ] {
        expect_refused(&query, Value::Null, "GRAPHQL_PARSE_FAILED", words).await;
    }
}

#[tokio::test]
async fn a_query_is_held_to_its_depth_also_through_fragments() {
    let chain: String = (0..5000).map(|n| format!("fragment F{n} on Query{{...F{}}}", n + 1)).collect();
    for query in [
        "{a".repeat(20_000),
        format!("{{ node(id: {}) {{ id }} }}", "[".repeat(20_000)),
        format!("query($a: {}) {{ jobs {{ id }} }}", "[".repeat(20_000)),
        format!("{{ ...F0 }} {chain}"),
        "{ ...A } fragment A on Query { ...A }".into(),
    ] {
        expect_refused(&query, Value::Null, "GRAPHQL_PARSE_FAILED", "more than 64 levels").await;
    }
}

#[tokio::test]
async fn fragments_cannot_multiply_a_query() {
    let doubling: String =
        (0..17).map(|n| format!("fragment F{n} on Query {{ ...F{0} ...F{0} }}", n + 1)).collect();
    let query = format!("{{ ...F0 }} {doubling} fragment F17 on Query {{ __typename }}");
    expect_refused(&query, Value::Null, "GRAPHQL_PARSE_FAILED", "more than 50000 fields and values").await;
}

#[tokio::test]
async fn introspection_cannot_multiply_the_schema() {
    let long = format!("{}: name", "n".repeat(250));
    let query = format!(
        "{{ __schema {{ {} }} }} fragment T on __Type {{ fields {{ type {{ fields {{ {long} }} }} }} }}",
        aliases(2000, "types{...T}")
    );
    expect_refused(&query, Value::Null, "QUERY_TOO_COMPLEX", "64 MiB").await;
}

#[tokio::test]
async fn aliases_cannot_multiply_a_variable() {
    let query = format!("query($id: ID!) {{ {} }}", aliases(100, "node(id:$id){id}"));
    expect_refused(&query, json!({ "id": "!".repeat(1 << 20) }), "QUERY_TOO_COMPLEX", "64 MiB").await;
}

#[tokio::test]
async fn aliases_and_batches_cannot_multiply_a_result() {
    let s = Sandbox::start_with(&["--plain"]).await;
    let caller = employer_caller(&s, 0).await;
    let mut long = posting("1", "Cook");
    long["body"]["description"] = "x".repeat(65_000).into();
    caller.run(CREATE, json!({ "input": { "jobPostings": [long] } })).await;
    let query = |count| {
        format!(
            "{{ findEmployerJobsPartner {{ employerJobs {{ jobData {{ {} }} }} }} }}",
            aliases(count, "description")
        )
    };
    assert_eq!(code_of(&caller.graphql(&query(1100), Value::Null).await), "QUERY_TOO_COMPLEX");
    let (_, batch) =
        send(caller.post_graphql(json!([{ "query": query(50) }, { "query": query(1000) }]))).await;
    assert_eq!([code_of(&batch[0]), code_of(&batch[1])], ["no error", "QUERY_TOO_COMPLEX"]);
}

#[tokio::test]
async fn a_body_is_held_to_its_nesting_and_a_batch_to_its_length() {
    let s = Sandbox::start().await;
    let caller = employer_caller(&s, 0).await;
    let nested = caller
        .request(Method::POST, "/graphql")
        .header("content-type", "application/json")
        .body("[".repeat(100_000));
    let batch = caller.post_graphql(json!(vec![json!({ "query": "{ __typename }" }); 101]));
    for (request, words) in [(nested, "128 levels"), (batch, "at most 100")] {
        let (status, response) = send(request).await;
        assert!(status == 400 && message_of(&response).contains(words), "{response}");
    }
}
