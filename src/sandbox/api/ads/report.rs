//! The traffic report: a request answers 202 with a location, and that location gives CSV.

use std::ops::Range;

use http::StatusCode;

use super::envelope::{Failure, Outcome, Success};
use super::request::Request;
use super::traffic::{self, CURRENCY, Traffic};
use crate::sandbox::accounts::{Account, Report};
use crate::sandbox::calendar::Day;
use crate::sandbox::random;

const MAX_ROWS: usize = 10_000;
/// Those of version 6, whichever is asked for.
const COLUMNS: [&str; 14] = [
    "Campaign ID",
    "Advertisement",
    "Job",
    "Job Reference Number",
    "Platform",
    "Clicks",
    "Impressions",
    "Conversions",
    "Indeed Apply Conversions",
    "Spend (currency)",
    "Organic Clicks",
    "Organic Impressions",
    "Apply Starts",
    "Organic Apply Starts",
];

pub(super) fn start(request: &Request) -> Outcome {
    let (id, days) = (random::hex(30), request.days()?);
    let accepted = accepted(request, &id)?;
    let state = &mut *request.world.state();
    let report = Report { id, days, polls_left: state.switches.report_polls };
    state.accounts.change(request.bearer, |account| account.add_report(report));
    Ok(accepted)
}

pub(super) fn download(request: &Request) -> Outcome {
    request.world.state().accounts.change(request.bearer, |account| {
        let report = account.reports.iter_mut().find(|report| report.id == request.id);
        let report = report.ok_or_else(|| Failure::not_found("This employer has no such report."))?;
        if report.polls_left > 0 {
            report.polls_left -= 1;
            return accepted(request, request.id);
        }
        let days = report.days.clone();
        let failed = |error: anyhow::Error| {
            Failure::new(StatusCode::INTERNAL_SERVER_ERROR, "INTERNAL_SERVER_ERROR", error.to_string())
        };
        write(account, days, request.today).map(Success::Csv).map_err(failed)
    })
}

fn accepted(request: &Request, id: &str) -> Outcome {
    match request.params.get("v").unwrap_or("1") {
        version @ ("1" | "5" | "6" | "7" | "8") => {
            Ok(Success::Accepted { location: format!("/v1/stats/{id}?v={version}") })
        }
        _ => Err(Failure::invalid("v must be 1, 5, 6, 7 or 8.")),
    }
}

fn write(account: &Account, days: Range<Day>, today: Day) -> anyhow::Result<String> {
    let spending = |campaign| traffic::spending_days(campaign, days.clone(), today);
    let campaigns = account.campaigns.iter().filter(|campaign| spending(campaign).next().is_some());
    let rows = campaigns.flat_map(|campaign| account.jobs.iter().map(move |job| (campaign, job)));
    let mut csv = csv::Writer::from_writer(Vec::new());
    csv.write_record(COLUMNS)?;
    for (campaign, job) in rows.take(MAX_ROWS) {
        let traffic = Traffic::of([job], spending(campaign));
        csv.write_record([
            campaign.id.clone(),
            text_cell(&campaign.name),
            text_cell(job.title()),
            text_cell(&job.source.posting_id),
            "mobile".into(),
            // Indeed's example writes these two with a decimal point.
            format!("{}.0", traffic.clicks),
            traffic.impressions.to_string(),
            format!("{}.0", traffic.conversions),
            traffic.conversions.to_string(),
            format!("{:.2}({CURRENCY})", traffic.cost),
            traffic.organic_clicks.to_string(),
            traffic.organic_impressions.to_string(),
            traffic.apply_starts.to_string(),
            traffic.organic_apply_starts.to_string(),
        ])?;
    }
    Ok(String::from_utf8(csv.into_inner()?)?)
}

/// Keeps a spreadsheet from running a user's text as a formula.
fn text_cell(text: &str) -> String {
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    format!("{guard}{text}")
}
