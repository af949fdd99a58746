//! Job Sync: a job is created, found, replaced and expired, for one employer only.

use serde_json::{Value, json};

use super::caller::{code_of, employer_caller, service_caller, titles};
use super::operations::{CLEAR, CREATE, EXPIRE, NODE, UPDATE, naming, posting};
use crate::harness::Sandbox;

#[tokio::test]
async fn a_job_is_found_until_it_expires_and_comes_back_under_the_same_id() {
    let s = Sandbox::start().await;
    let caller = service_caller(&s, "employer.hosted_job", "").await;
    let job = caller.create_job("1", "Cook").await;
    let page = caller.find(json!({})).await;
    assert_eq!((titles(&page), &page["employerJobs"][0]["id"]), (vec!["Cook"], &job["employerJobId"]));

    let node = caller.run(NODE, json!({ "id": job["employerJobId"] })).await["node"].take();
    let data = &node["jobData"];
    assert_eq!(
        [&node["__typename"], &data["company"], &data["jobLocation"]["city"]],
        ["EmployerJob", "Canteen", "Austin"]
    );
    assert_eq!([&data["salary"]["minimumMajor"], &data["salary"]["maximumMajor"]], [20.5, 25.0]);

    let expired = caller.run(EXPIRE, naming("jobs", &job)).await;
    assert!(
        expired["jobsIngest"]["expireSourcedJobsBySourcedPostingId"]["results"][0]["trackingKey"].is_string()
    );
    assert_eq!(caller.find(json!({})).await["estimatedTotalResultsCount"], 0);
    let node = caller.run(NODE, json!({ "id": job["employerJobId"] })).await["node"].take();
    assert_eq!(
        node["seatsConnection"]["seats"][0]["jobPost"]["status"]["globalStatus"],
        json!({ "lifecycleStatus": "INACTIVE", "isIndeedApplyActive": true })
    );

    assert_eq!(caller.create_job("1", "Head Cook").await, job);
    assert_eq!(titles(&caller.find(json!({})).await), ["Head Cook"]);
    assert_eq!(s.count("mutations").await, 3);
}

#[tokio::test]
async fn a_rejected_job_is_null_with_an_error_and_the_others_are_created() {
    let s = Sandbox::start().await;
    let caller = service_caller(&s, "employer.hosted_job", "").await;
    let spoil = |pointer: &str, value: Value| {
        let mut posting = posting("bad", "Bad");
        *posting.pointer_mut(pointer).unwrap() = value;
        posting
    };
    let postings = [
        posting("1", "Cook"),
        posting("1", "The same job again"),
        spoil("/body/title", json!(" ")),
        spoil("/body/description", json!("x".repeat(65_001))),
        spoil("/body/location/country", json!("United States")),
        spoil("/body/salary/maximumMinor", json!(1)),
        spoil("/metadata/datePublished", json!("yesterday at noon é")),
        spoil("/metadata/url", json!("x".repeat(100_000))),
    ];
    let response = caller.graphql(CREATE, json!({ "input": { "jobPostings": postings } })).await;
    for index in 1..postings.len() {
        let error = &response["errors"][index - 1];
        assert_eq!(
            error["path"],
            json!(["jobsIngest", "createSourcedJobPostings", "results", index, "jobPosting"])
        );
        assert_eq!(error["extensions"]["code"], "BAD_USER_INPUT");
        assert_eq!(
            response["data"]["jobsIngest"]["createSourcedJobPostings"]["results"][index],
            json!({ "jobPosting": null })
        );
    }
    assert_eq!(titles(&caller.find(json!({})).await), ["Cook"]);
}

#[tokio::test]
async fn the_older_guides_inline_mutation_at_the_root_works() {
    let s = Sandbox::start().await;
    let caller = service_caller(&s, "employer.hosted_job", "").await;
    let inline = r#"mutation { createSourcedJobPostings(input: { jobPostings: [{
        body: { title: "Baker" description: """Bread""" location: { country: "US" cityRegionPostal: "Reno" } benefits: [] }
        metadata: {
            jobSource: { companyName: "C" sourceName: "S" sourceType: "Employer" }
            contacts: { contactType: "contact" contactInfo: { contactName: "N" } }
            jobPostingId: "7" datePublished: "2026-01-02T12:00:00-06:00" url: "https://careers.example/7"
        }
    }] }) { results { jobPosting { sourcedPostingId } } } }"#;
    caller.run(inline, Value::Null).await;
    assert_eq!(titles(&caller.find(json!({})).await), ["Baker"]);
}

#[tokio::test]
async fn no_employer_sees_or_changes_anothers_job() {
    let s = Sandbox::start().await;
    let (owner, other) = (employer_caller(&s, 0).await, employer_caller(&s, 1).await);
    let job = owner.create_job("1", "Cook").await;
    assert!(!titles(&other.find(json!({})).await).contains(&"Cook"));
    assert_eq!(other.run(NODE, json!({ "id": job["employerJobId"] })).await["node"], Value::Null);
    for (mutation, list) in [(EXPIRE, "jobs"), (UPDATE, "updates"), (CLEAR, "updates")] {
        assert_eq!(code_of(&other.graphql(mutation, naming(list, &job)).await), "NOT_FOUND");
    }
    assert_ne!(other.create_job("1", "Waiter").await, job);
    assert_eq!(titles(&owner.find(json!({})).await)[2..], ["Cook"]);
}

#[tokio::test]
async fn an_employer_keeps_its_latest_thousand_jobs() {
    let s = Sandbox::start().await;
    let caller = employer_caller(&s, 0).await;
    for batch in [0..500, 500..1000, 1000..1001] {
        let postings: Value = batch.map(|n| posting(&n.to_string(), &format!("Job {n}"))).collect();
        caller.run(CREATE, json!({ "input": { "jobPostings": postings } })).await;
    }
    let page = caller.find(json!({ "first": 9999 })).await;
    assert_eq!(
        (&page["estimatedTotalResultsCount"], titles(&page).len(), titles(&page)[0]),
        (&json!(1000), 500, "Job 1")
    );
}
