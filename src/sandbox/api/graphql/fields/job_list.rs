//! Job Update's queries: a page of jobs, and jobs by id.

use std::collections::HashSet;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::input::{self, Input, text, texts};
use super::job_view;
use crate::sandbox::accounts::{Account, Job};
use crate::sandbox::api::graphql::error::Error;

const DEFAULT_PAGE: u64 = 10;
const MAX_PAGE: u64 = 500;
const MAX_IDS: usize = 100;

pub(super) fn node(input: &Input) -> Result<Value, Error> {
    Ok(input.read(|account| by_id(account, &input.arguments["id"])))
}

pub(super) fn nodes(input: &Input) -> Result<Value, Error> {
    let ids = input::list(&input.arguments, "ids", MAX_IDS)?;
    Ok(input.read(|account| ids.iter().map(|id| by_id(account, id)).collect()))
}

fn by_id(account: &Account, id: &Value) -> Value {
    let index = text(id).and_then(|id| account.job_index(&id));
    index.map_or(Value::Null, |index| job_view::employer_job(&account.jobs[index]))
}

pub(super) fn find(input: &Input) -> Result<Value, Error> {
    let arguments = &input.arguments;
    let first = if arguments["first"].is_null() { Some(DEFAULT_PAGE) } else { arguments["first"].as_u64() };
    let first = first.ok_or_else(|| Error::bad_input("first must not be negative."))?.min(MAX_PAGE) as usize;
    let (after, before) = (read_cursor(arguments, "after")?, read_cursor(arguments, "before")?);
    let is_descending = arguments["input"]["sort"][0]["sortDirection"] == "DESC";
    let rank = |number: u64| if is_descending { u64::MAX - number } else { number };
    let wanted = filter(&arguments["input"]["filters"]);

    Ok(input.read(|account| {
        let mut jobs: Vec<&Job> = account.open_jobs().filter(|job| wanted(job)).collect();
        jobs.sort_by_key(|job| rank(job.number));
        // A cursor is a place in the order, so it still works after its job has expired.
        let start = after.map_or(0, |after| jobs.partition_point(|job| rank(job.number) <= rank(after)));
        let end =
            before.map_or(jobs.len(), |before| jobs.partition_point(|job| rank(job.number) < rank(before)));
        let length = end.saturating_sub(start).min(first);
        let start = if before.is_some() && after.is_none() { end - length } else { start };
        let page = &jobs[start..start + length];

        let mut connection = json!({
            "estimatedTotalResultsCount": jobs.len(),
            "pageInfo": {
                "hasPreviousPage": start > 0,
                "hasNextPage": start + length < jobs.len(),
                "startCursor": page.first().map(|job| cursor(job)),
                "endCursor": page.last().map(|job| cursor(job)),
            },
        });
        if (input.selects)("employerJobs") {
            connection["employerJobs"] = page.iter().map(|job| job_view::employer_job(job)).collect();
        }
        if (input.selects)("edges") {
            let edge = |job: &&Job| json!({ "cursor": cursor(job), "node": job_view::employer_job(job) });
            connection["edges"] = page.iter().map(edge).collect();
        }
        connection
    }))
}

fn filter(filters: &Value) -> impl Fn(&Job) -> bool {
    let source = text(&filters["legacySourceId"]);
    let requisitions: HashSet<String> = texts(&filters["jobRequisitionId"]).into_iter().flatten().collect();
    let feeds = texts(&filters["jobFeedType"]).unwrap_or_default();
    let wants_integrated = feeds.is_empty() || feeds.iter().any(|feed| feed.starts_with("INTEGRATED"));
    move |job| {
        wants_integrated
            && source.as_ref().is_none_or(|source| job.source.id == *source)
            && (requisitions.is_empty()
                || job.posted.requisition_id.as_ref().is_some_and(|id| requisitions.contains(id)))
    }
}

fn cursor(job: &Job) -> String {
    BASE64_STANDARD.encode(job.number.to_be_bytes())
}

fn read_cursor(arguments: &Value, name: &str) -> Result<Option<u64>, Error> {
    let number =
        |cursor: &str| Some(u64::from_be_bytes(BASE64_STANDARD.decode(cursor).ok()?.try_into().ok()?));
    let invalid = || Error::bad_input(format!("{name} is not a cursor from pageInfo."));
    let given = arguments[name].as_str().filter(|cursor| !cursor.is_empty());
    given.map(|cursor| number(cursor).ok_or_else(invalid)).transpose()
}
