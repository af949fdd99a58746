//! Job Update: paging, filters, jobs by id, updates and clearing them.

use serde_json::{Value, json};

use super::caller::{code_of, employer_caller, service_caller, titles};
use super::operations::{CLEAR, EXPIRE, FIND, NODE, UPDATE, naming};
use crate::harness::Sandbox;

#[tokio::test]
async fn pages_lead_forward_and_back_even_past_a_job_that_has_expired() {
    let s = Sandbox::start().await;
    let caller = service_caller(&s, "employer.hosted_job", "").await;
    let mut jobs = Vec::new();
    for title in ["A", "B", "C", "D", "E"] {
        jobs.push(caller.create_job(title, title).await);
    }
    let one = caller.find(json!({ "first": 2 })).await;
    assert_eq!((titles(&one), &one["estimatedTotalResultsCount"]), (vec!["A", "B"], &json!(5)));
    caller.run(EXPIRE, naming("jobs", &jobs[1])).await;
    let two = caller.find(json!({ "first": 2, "after": one["pageInfo"]["endCursor"] })).await;
    let three = caller.find(json!({ "first": 2, "after": two["pageInfo"]["endCursor"] })).await;
    assert_eq!((titles(&two), titles(&three)), (vec!["C", "D"], vec!["E"]));
    assert_eq!([&one, &two, &three].map(|page| &page["pageInfo"]["hasNextPage"]), [true, true, false]);
    assert_eq!([&one, &two].map(|page| &page["pageInfo"]["hasPreviousPage"]), [false, true]);
    let back = caller.find(json!({ "first": 2, "before": three["pageInfo"]["startCursor"] })).await;
    assert_eq!(titles(&back), ["C", "D"]);

    let newest = json!({ "first": 1, "input": { "sort": [{ "sortDirection": "DESC" }] } });
    assert_eq!(titles(&caller.find(newest).await), ["E"]);
    let edges = caller.run("{ page: findEmployerJobsPartner(first: 1) { ...E } } fragment E on FindEmployerJobsPartnerConnection { edges { node { id } } }", Value::Null).await;
    assert_eq!(edges["page"]["edges"], json!([{ "node": { "id": jobs[0]["employerJobId"] } }]));
    for bad in [json!({ "after": "nonsense" }), json!({ "first": -1 }), json!({ "first": "two" })] {
        assert_eq!(code_of(&caller.graphql(FIND, bad).await), "BAD_USER_INPUT");
    }
}

#[tokio::test]
async fn filters_and_ids_pick_jobs() {
    let s = Sandbox::start().await;
    let caller = employer_caller(&s, 0).await;
    let (cook, _) = (caller.create_job("1", "Cook").await, caller.create_job("2", "Waiter").await);
    let source = caller.data("/v1/account").await["jobSourceList"][0].take();
    assert_eq!(source["siteName"], "Canteen Group");
    for (filters, expected) in [
        (
            json!({ "legacySourceId": source["id"], "includeMultiLocationJobs": true }),
            &["Cook", "Waiter"][..],
        ),
        (json!({ "jobRequisitionId": ["req-2"], "jobFeedType": ["INTEGRATED_FROM_PARTNER"] }), &["Waiter"]),
        (json!({ "jobFeedType": ["CRAWLED_FROM_WEB"] }), &[]),
    ] {
        assert_eq!(titles(&caller.find(json!({ "input": { "filters": filters } })).await), expected);
    }
    let nodes = "query($ids: [ID!]!) { nodes(ids: $ids) { ... on EmployerJob { jobData { title } } } }";
    let found = caller.run(nodes, json!({ "ids": ["unknown", cook["employerJobId"]] })).await;
    assert_eq!(found["nodes"], json!([null, { "jobData": { "title": "Cook" } }]));
}

#[tokio::test]
async fn updates_lie_over_the_posting_until_they_are_cleared() {
    let s = Sandbox::start().await;
    let caller = employer_caller(&s, 0).await;
    let job = caller.create_job("1", "Cook").await;
    let update = |mut update: Value| {
        update["sourcedPostingId"] = job["employerJobId"].clone();
        json!({ "input": { "updates": [update] } })
    };
    let shown = async || {
        let data = caller.run(NODE, json!({ "id": job["employerJobId"] })).await["node"]["jobData"].take();
        let parts = [
            "/title",
            "/jobLocation/city",
            "/salary/minimumMinor",
            "/externalPostingMetadata/campaignCategories",
        ];
        Value::from_iter(parts.map(|part| data.pointer(part).unwrap().clone()))
    };
    let body = json!({ "title": "Chef", "jobLocation": { "general": { "cityRegionPostal": "Reno, NV" } } });
    let updated = caller.run(UPDATE, update(json!({ "body": body }))).await;
    assert_eq!(updated["jobsIngest"]["updateSourcedJobPostings"]["results"][0]["jobPosting"], job);
    let body = json!({ "title": null, "salary": { "period": "DAY", "minimumMinor": 9 } });
    caller.run(UPDATE, update(json!({ "body": body, "metadata": { "campaignCategories": ["food"] } }))).await;
    let too_long = update(json!({ "body": { "title": "x".repeat(76) } }));
    assert_eq!(code_of(&caller.graphql(UPDATE, too_long).await), "BAD_USER_INPUT");
    caller.create_job("1", "Line Cook").await;
    assert_eq!(shown().await, json!(["Chef", "Reno", 9, ["food"]]));

    caller.run(CLEAR, naming("updates", &job)).await;
    assert_eq!(shown().await, json!(["Line Cook", "Austin", 2050, []]));
}
