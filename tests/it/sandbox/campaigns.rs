//! Sponsored Jobs: the envelope, campaigns, paging, the account and billing.

use reqwest::Method;
use serde_json::{Value, json};

use super::caller::{employer_caller, failure_of, service_caller};
use super::requests::{send, text};
use crate::harness::Sandbox;

pub fn next_href(body: &Value) -> Option<String> {
    let next = body["meta"]["links"].as_array().unwrap().iter().find(|link| link["rel"] == "next");
    next.map(|link| text(&link["href"]).into())
}

#[tokio::test]
async fn campaigns_come_in_indeeds_envelope_and_each_has_its_details() {
    let s = Sandbox::start().await;
    let (caller, employer) = (employer_caller(&s, 0).await, &s.users[0].employers[0]);
    let (_, body) = caller.get("/v1/campaigns?perPage=1000000000&status=ACTIVE").await;
    let root = format!("{}/ads", s.api_url);
    assert_eq!(
        body["meta"],
        json!({ "status": 200, "errors": null, "rootLocation": root, "perPage": 500, "links": [] })
    );
    let (id, name) =
        (text(&body["data"]["Campaigns"][0]["Id"]), format!("Spring hiring at {}", employer.name));
    assert_eq!(body["data"], json!({ "Campaigns": [{ "Id": id, "Name": name, "Status": "ACTIVE" }] }));
    assert_eq!(body["sandbox"]["employer"], employer.id);

    caller.create_job("ref-1", "Cook").await;
    let other = employer_caller(&s, 1).await;
    for (route, pointer, expected) in [
        ("", "/Objective/objectiveType", json!("BALANCE")),
        ("/budget", "/budgetMonthlyLimit", json!(1000.0)),
        ("/properties", "/firstSpendDate", json!("2024-01-01")),
        ("/jobDetails", "/entries/2/refNum", json!("ref-1")),
        ("/stats", "/entries/0/Id", json!(id)),
    ] {
        let href = format!("/v1/campaigns/{id}{route}");
        assert_eq!(caller.data(&href).await.pointer(pointer), Some(&expected), "{route}");
        assert_eq!(failure_of(&other.get(&href).await), (404, "RESOURCE_NOT_FOUND"));
    }
    s.set(json!({ "links_name_indeed": true })).await;
    assert_eq!(caller.get("/v1/campaigns").await.1["meta"]["rootLocation"], "https://apis.indeed.com/ads");
}

#[tokio::test]
async fn links_lead_through_every_page_and_a_short_page_is_not_the_end() {
    let s = Sandbox::start().await;
    let caller = employer_caller(&s, 0).await;
    for number in 1..=31 {
        let status = if number % 10 == 0 { "PAUSED" } else { "ACTIVE" };
        assert_eq!(
            caller.create_campaign(json!({ "name": format!("C{number}"), "status": status })).await.0,
            201
        );
    }
    for (first, expected) in
        [("/v1/campaigns", &[30, 2][..]), ("/v1/campaigns?status=PAUSED&perPage=10", &[0, 1, 1, 1])]
    {
        let (mut href, mut sizes) = (Some(first.to_owned()), Vec::new());
        while let Some(next) = href {
            let (_, body) = caller.get(&next).await;
            sizes.push(body["data"]["Campaigns"].as_array().unwrap().len());
            href = next_href(&body);
        }
        assert_eq!(sizes, expected);
    }
    for bad in ["perPage=0", "perPage=x", "start=nowhere", "status=GONE"] {
        assert_eq!(
            failure_of(&caller.get(&format!("/v1/campaigns?{bad}")).await),
            (400, "INVALID_REQUEST"),
            "{bad}"
        );
    }
}

#[tokio::test]
async fn a_campaign_is_created_and_changed_and_mistakes_are_named() {
    let s = Sandbox::start().await;
    let caller = employer_caller(&s, 0).await;
    let (_, made) = caller
        .create_campaign(json!({ "name": "Cooks", "jobsToInclude": "ALL", "budgetOnetimeLimit": 50 }))
        .await;
    let href = format!("/v1/campaigns/{}", text(&made["data"]["campaignId"]));
    assert_eq!(caller.data(&format!("{href}/budget")).await["budgetOnetimeLimit"], 50.0);
    assert_eq!(
        send(caller.request(Method::PATCH, &format!("/ads{href}")).json(&json!({ "status": "PAUSED" })))
            .await
            .0,
        200
    );
    let campaign = caller.data(&href).await;
    assert_eq!([&campaign["Name"], &campaign["Status"]], ["Cooks", "PAUSED"]);

    for bad in [json!({}), json!("text"), json!({ "name": "N", "budgetMonthlyLimit": -1 })] {
        assert_eq!(failure_of(&caller.create_campaign(bad).await), (400, "INVALID_REQUEST"));
    }
    assert_eq!(send(caller.request(Method::DELETE, "/ads/v1/campaigns")).await.0, 405);
    assert_eq!(failure_of(&caller.get("/v1/nothing").await), (404, "RESOURCE_NOT_FOUND"));
    assert_eq!((s.count("campaigns_created").await, s.count("not_found").await), (1, 1));
}

#[tokio::test]
async fn the_account_is_the_employers_and_subaccounts_need_a_token_with_none() {
    let s = Sandbox::start().await;
    let (caller, employer) = (employer_caller(&s, 0).await, &s.users[0].employers[0]);
    let account = caller.data("/v1/account?fields=employerId,company").await;
    assert_eq!(account, json!({ "employerId": employer.id, "company": employer.name }));
    assert_eq!(failure_of(&caller.get("/v1/subaccounts").await), (400, "INVALID_REQUEST"));
    let agency = service_caller(&s, "employer.advertising.subaccount.read", "").await;
    let subaccounts = agency.data("/v1/subaccounts").await;
    assert_eq!(subaccounts["subaccounts"][1]["employerId"], s.clients.client_credentials.employers[1].id);
}

#[tokio::test]
async fn quota_usage_is_free_and_counts_failed_calls_only_when_switched_on() {
    let s = Sandbox::start().await;
    let caller = employer_caller(&s, 0).await;
    for (billed, total) in [(false, 1), (true, 3)] {
        s.set(json!({ "failed_calls_billed": billed })).await;
        caller.get("/v1/campaigns").await;
        caller.get("/v1/campaigns/unknown").await;
        assert_eq!(caller.data("/v1/apiquotausage").await["apiCallCount"], total);
        assert_eq!(s.count("billed_calls").await, total);
    }
    assert_eq!(caller.data("/v1/apiquotausage?monthYear=122024").await["apiCallCount"], 0);
    assert_eq!(employer_caller(&s, 1).await.data("/v1/apiquotausage").await["apiCallCount"], 0);
    assert_eq!(caller.get("/v1/apiquotausage?monthYear=1é2024").await.0, 400);
}
