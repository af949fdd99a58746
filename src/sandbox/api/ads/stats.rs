//! A campaign's figures for each day, or merged.

use serde_json::{Value, json};

use super::envelope::{Outcome, Success};
use super::request::{MAX_DAYS, Request};
use super::traffic::{self, CURRENCY, Traffic};
use crate::sandbox::calendar::Day;

const DEFAULT_PER_PAGE: usize = 10;

pub(super) fn show(request: &Request) -> Outcome {
    let (days, per_page) = (request.days()?, request.per_page(DEFAULT_PER_PAGE, MAX_DAYS as usize)?);
    request.with_campaign(|account, campaign| {
        let days: Vec<Day> = traffic::spending_days(campaign, days, request.today).collect();
        let entry = |days: &[Day]| {
            let traffic = Traffic::of(&account.jobs, days.iter().copied());
            json!({
                "Id": campaign.id,
                "Name": campaign.name,
                "Date": days.first().map(Day::to_string),
                "Clicks": traffic.clicks,
                "Impressions": traffic.impressions,
                "Conversions": traffic.conversions,
                "Applystarts": traffic.apply_starts,
                "Cost": traffic.cost,
                "CurrencyCode": days.first().map(|_| CURRENCY),
                "OrganicClicks": traffic.organic_clicks,
                "OrganicImpressions": traffic.organic_impressions,
                "OrganicApplystarts": traffic.organic_apply_starts,
            })
        };
        if request.params.get("merge").is_some_and(|merge| merge.eq_ignore_ascii_case("true")) {
            return Ok(Success::Data(json!({ "entries": [entry(&days)] })));
        }
        let data = |page: &[Day]| json!({ "entries": page.chunks(1).map(entry).collect::<Value>() });
        request.page(&days, per_page, Day::to_string, data)
    })
}
