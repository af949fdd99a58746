//! Introspection, and `--schema`.

use serde_json::{Value, json};

use super::caller::{code_of, employer_caller, message_of};
use super::operations::posting;
use super::requests::text;
use crate::harness::{Sandbox, Setup};

/// Its types have other names than the built-in ones, and it has fields that the sandbox does not know.
const CUSTOM: &str = r#""Für Köche"
type Query { findEmployerJobsPartner(first: Int): Page jobSearch: Int }
type Page { employerJobs: [Opening!]! estimatedTotalResultsCount: Float }
type Opening { jobData: Facts rating: Int }
type Facts { title: String }
type Mutation { jobsIngest: Ingest }
type Ingest { createSourcedJobPostings(input: Json): Created }
type Created { results: [One] }
type One { jobPosting: Ids }
type Ids { sourcedPostingId: ID }
scalar Json
"#;

/// What code generators and GraphQL editors ask for.
fn introspection() -> String {
    let reference = (0..9).fold("kind name".to_owned(), |inner, _| format!("kind name ofType {{ {inner} }}"));
    format!(
        "{{ __schema {{ queryType {{ name }} mutationType {{ name }} subscriptionType {{ name }} types {{ ...Whole }}
            directives {{ name description locations args {{ ...Input }} }} }} }}
        fragment Whole on __Type {{ kind name description specifiedByURL
            fields(includeDeprecated: true) {{ name description args {{ ...Input }} type {{ ...Ref }} isDeprecated deprecationReason }}
            inputFields {{ ...Input }} interfaces {{ ...Ref }} possibleTypes {{ ...Ref }}
            enumValues(includeDeprecated: true) {{ name description isDeprecated deprecationReason }} }}
        fragment Input on __InputValue {{ name description type {{ ...Ref }} defaultValue }}
        fragment Ref on __Type {{ {reference} }}"
    )
}

async fn start_with_schema(content: impl AsRef<[u8]>) -> Sandbox {
    let folder = Setup::bare();
    Sandbox::start_with(&["--schema", folder.write("schema.graphqls", content).to_str().unwrap()]).await
}

async fn type_names(s: &Sandbox) -> Vec<String> {
    let data = employer_caller(s, 0).await.run(&introspection(), Value::Null).await;
    data["__schema"]["types"].as_array().unwrap().iter().map(|one| text(&one["name"]).into()).collect()
}

#[tokio::test]
async fn introspection_describes_the_schema_in_force() {
    let built_in = type_names(&Sandbox::start().await).await;
    let custom = type_names(&start_with_schema(CUSTOM).await).await;
    for (name, is_built_in) in [("CreateSourcedJobPostingsInput", true), ("Opening", false)] {
        assert_eq!(
            (built_in.contains(&name.into()), custom.contains(&name.into())),
            (is_built_in, !is_built_in)
        );
    }
}

#[tokio::test]
async fn a_users_schema_validates_and_known_fields_still_come_from_the_state() {
    let s = start_with_schema(CUSTOM).await;
    let caller = employer_caller(&s, 0).await;
    let create = "mutation($in: Json) { jobsIngest { createSourcedJobPostings(input: $in) { results { jobPosting { sourcedPostingId } } } } }";
    caller.run(create, json!({ "in": { "jobPostings": [posting("1", "Cook")] } })).await;
    assert_eq!(code_of(&caller.graphql(create, json!({ "in": 5 })).await), "BAD_USER_INPUT");

    let find = "{ page: findEmployerJobsPartner { estimatedTotalResultsCount employerJobs { __typename rating jobData { title } } } }";
    let found = caller.graphql(find, Value::Null).await;
    assert_eq!(found["data"]["page"]["estimatedTotalResultsCount"], 3.0);
    assert_eq!(
        found["data"]["page"]["employerJobs"][2],
        json!({ "__typename": "Opening", "rating": null, "jobData": { "title": "Cook" } })
    );
    assert!(code_of(&found) == "NOT_IMPLEMENTED" && message_of(&found).contains("Opening.rating"), "{found}");

    assert_eq!(code_of(&caller.graphql("{ jobSearch }", Value::Null).await), "NOT_IMPLEMENTED");
    s.stub(json!({ "operation": "jobSearch", "respond": { "body": { "data": { "jobSearch": 7 } } } })).await;
    assert_eq!(caller.run("{ jobSearch }", Value::Null).await["jobSearch"], 7);
    for invalid in ["{ jobSearch { total } }", "{ viewer { sub } }"] {
        assert_eq!(code_of(&caller.graphql(invalid, Value::Null).await), "GRAPHQL_VALIDATION_FAILED");
    }
}

#[tokio::test]
async fn the_file_is_read_as_people_save_it() {
    let windows = CUSTOM.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    let utf16 =
        |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    for content in [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
    ] {
        let s = start_with_schema(content).await;
        let data = employer_caller(&s, 0)
            .await
            .run(r#"{ __type(name: "Query") { description } }"#, Value::Null)
            .await;
        assert_eq!(data["__type"]["description"], "Für Köche");
    }
}

#[tokio::test]
async fn a_bad_file_stops_the_start_with_one_line_that_says_why() {
    let setup = Setup::bare();
    let nested = format!("type Query {{ a: {}Int{} }}", "[".repeat(100_000), "]".repeat(100_000));
    for (content, words) in [
        (b"type Query {\r\n  a: Int\r\n  b: }".to_vec(), "line 3"),
        (b"type Query { a: Missing }".to_vec(), "Missing"),
        (b"type Other { a: Int }".to_vec(), "query root"),
        (br#"{"data": {"__schema": {}}}"#.to_vec(), "SDL"),
        (b"# Caf\xe9\ntype Query { a: Int }".to_vec(), "UTF-8 or UTF-16"),
        (Vec::new(), "empty"),
        (nested.into_bytes(), "more than 64 levels"),
        (vec![b'#'; (8 << 20) + 1], "larger than 8 MiB"),
    ] {
        let file = setup.write("bad.graphqls", content);
        let args = [
            "sandbox",
            "--api-port=0",
            "--auth-port=0",
            "--control-port=0",
            "--schema",
            file.to_str().unwrap(),
        ];
        setup.run(&args).await.failure(1, &["bad.graphqls", words]);
    }
}
