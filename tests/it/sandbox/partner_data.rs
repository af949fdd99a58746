//! Disposition Sync and Employer Data.

use serde_json::{Value, json};

use super::caller::{code_of, employer_caller, service_caller};
use super::operations::{PATCH_EMPLOYER, SEND};
use super::requests::text;
use crate::harness::Sandbox;

fn disposition(identified_by: Value) -> Value {
    json!({
        "identifiedBy": identified_by,
        "dispositionStatus": "HIRED",
        "rawDispositionStatus": "Hired",
        "rawDispositionDetails": "",
        "atsName": "Example ATS",
        "statusChangeDateTime": "2026-01-31T12:00:00.000Z",
    })
}

#[tokio::test]
async fn dispositions_are_counted_and_each_failure_repeats_its_identifier() {
    let s = Sandbox::start().await;
    let caller = employer_caller(&s, 0).await;
    let job = caller.create_job("1", "Cook").await;
    let by_job = |id: &Value| {
        let seeker = json!({ "emailAddress": "ann@example.com" });
        disposition(
            json!({ "alternateIdentifier": { "jobIdentifier": { "employerJobId": id }, "jobSeekerIdentifier": seeker } }),
        )
    };
    let dispositions = [
        disposition(json!({ "indeedApplyID": "a1" })),
        by_job(&job["employerJobId"]),
        disposition(json!({ "indeedApplyID": "a2", "ittk": "t2" })),
        by_job(&json!("unknown")),
    ];
    let sent = caller.run(SEND, json!({ "input": { "dispositions": dispositions } })).await;
    let (result, failed) =
        (&sent["partnerDisposition"]["send"], &sent["partnerDisposition"]["send"]["failedDispositions"]);
    assert_eq!(result["numberGoodDispositions"], 2);
    assert_eq!(
        failed[0]["identifiedBy"],
        json!({ "indeedApplyID": "a2", "ittk": "t2", "alternateIdentifier": null })
    );
    assert!(text(&failed[0]["rationale"]).contains("exactly one"));
    assert_eq!(
        failed[1]["identifiedBy"]["alternateIdentifier"]["jobIdentifier"],
        json!({ "employerJobId": "unknown", "indeedJobKey": null })
    );

    let too_many = json!({ "input": { "dispositions": vec![&dispositions[0]; 26] } });
    assert_eq!(code_of(&caller.graphql(SEND, too_many).await), "BAD_USER_INPUT");
}

#[tokio::test]
async fn patch_employer_creates_with_a_name_and_fails_with_a_null() {
    let s = Sandbox::start().await;
    let caller = service_caller(&s, "", "").await;
    let id = json!({ "type": "EXAMPLE_ATS", "id": 1 });
    let attributes = json!({
        "employerType": "JURIDICAL_PERSON",
        "countrySpecificAttributes": { "country": "JP", "taxId": "123" },
        "localeSpecificAttributes": [{ "country": "JP", "language": "ja", "leader": { "name": "山田" } }],
    });
    let nameless = json!({ "input": { "id": id, "employerAttributes": attributes } });
    let refused = caller.graphql(PATCH_EMPLOYER, nameless.clone()).await;
    assert_eq!((code_of(&refused), &refused["data"]), ("BAD_USER_INPUT", &json!({ "patchEmployer": null })));

    let named = json!({ "input": { "id": id, "employerName": "Canteen" } });
    for (variables, updated) in [(&named, true), (&named, false), (&nameless, true)] {
        assert_eq!(
            caller.run(PATCH_EMPLOYER, variables.clone()).await["patchEmployer"],
            json!({ "responseCode": "OK", "attributeUpdated": updated, "errors": [] })
        );
    }
}
