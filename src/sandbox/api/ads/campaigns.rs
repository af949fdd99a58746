//! The routes that list and describe campaigns.

use serde_json::{Value, json};

use super::envelope::{Failure, Outcome, Success};
use super::request::Request;
use super::traffic::{self, CURRENCY};
use crate::sandbox::accounts::{Budget, Campaign, Job, Status};

const DEFAULT_PER_PAGE: usize = 30;
const MAX_PER_PAGE: usize = 500;

pub(super) fn list(request: &Request) -> Outcome {
    let per_page = request.per_page(DEFAULT_PER_PAGE, MAX_PER_PAGE)?;
    let status = request.params.get("status").map(|text| serde_json::from_value::<Status>(text.into()));
    let status =
        status.transpose().map_err(|_| Failure::invalid("status must be ACTIVE, PAUSED or DELETED."))?;
    request.world.state().accounts.read(request.bearer, |account| {
        // The filter comes after the paging, so that a short page is not the end, as at Indeed.
        let data = |page: &[&Campaign]| {
            let wanted = page.iter().filter(|campaign| status.is_none_or(|status| campaign.status == status));
            json!({ "Campaigns": wanted.map(|campaign| summary(campaign)).collect::<Value>() })
        };
        request.page(&Vec::from_iter(&account.campaigns), per_page, |campaign| campaign.id.clone(), data)
    })
}

fn summary(campaign: &Campaign) -> Value {
    json!({ "Id": campaign.id, "Name": campaign.name, "Status": campaign.status })
}

pub(super) fn show(request: &Request) -> Outcome {
    request.with_campaign(|_, campaign| {
        let (channels, reasons) = match campaign.status {
            Status::Active => (json!(["INDEED"]), json!([])),
            _ => (
                json!([]),
                json!([{ "type": "CAMPAIGN_NOT_ACTIVE", "description": "The campaign is not active." }]),
            ),
        };
        Ok(Success::Data(json!({
            "Id": campaign.id,
            "Name": campaign.name,
            "Status": campaign.status,
            "Type": "SOURCE",
            "CurrencyCode": CURRENCY,
            "TrackingToken": campaign.tracking_token,
            "Objective": { "objectiveType": "BALANCE", "description": "Spread the budget over the jobs." },
            "SpendingChannels": channels,
            "NonSpendingReasons": reasons,
        })))
    })
}

pub(super) fn budget(request: &Request) -> Outcome {
    request.with_campaign(|_, campaign| {
        let (name, limit) = match campaign.budget {
            Budget::Monthly(limit) => ("budgetMonthlyLimit", limit),
            Budget::OneTime(limit) => ("budgetOnetimeLimit", limit),
        };
        Ok(Success::Data(json!({ name: limit, "startDate": campaign.created.to_string() })))
    })
}

pub(super) fn properties(request: &Request) -> Outcome {
    request.with_campaign(|_, campaign| {
        let days = traffic::spending_days(campaign, campaign.created..request.today.plus(1), request.today);
        Ok(Success::Data(json!({
            "dateCreated": campaign.created.to_string(),
            "firstSpendDate": days.clone().next().map(|day| day.to_string()),
            "lastSpendDate": days.rev().map(|day| day.to_string()).next(),
        })))
    })
}

pub(super) fn job_details(request: &Request) -> Outcome {
    let per_page = request.per_page(DEFAULT_PER_PAGE, MAX_PER_PAGE)?;
    let entry = |job: &&Job| {
        let location = job.current(|details| &details.location).map(|at| &at.city_region_postal);
        json!({ "jobKey": job.key, "refNum": job.source.posting_id, "title": job.title(), "location": location })
    };
    request.with_campaign(|account, _| {
        let data = |page: &[&Job]| json!({ "entries": page.iter().map(entry).collect::<Value>() });
        request.page(&Vec::from_iter(account.open_jobs()), per_page, |job| job.key.clone(), data)
    })
}
