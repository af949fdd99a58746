//! Job Sync: creates, replaces, reopens and expires jobs.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::input::{self, Input, required, text};
use super::job_view;
use crate::sandbox::accounts::{Details, Job, Location, Source};
use crate::sandbox::api::graphql::error::Error;
use crate::sandbox::{calendar, random};

const MAX_NAME_CHARS: usize = 256;

pub(super) fn create(input: &Input) -> Result<Value, Error> {
    let mut seen = HashSet::new();
    input.each("jobPostings", |account, posting| {
        let metadata = &posting["metadata"];
        let name = required(&metadata["jobSource"], "sourceName", MAX_NAME_CHARS)?;
        let posting_id = required(metadata, "jobPostingId", MAX_NAME_CHARS)?;
        let (source, posted) = (Source::new(&input.bearer.client, &name, &posting_id), details(posting)?);
        if !seen.insert((name, posting_id)) {
            return Err(Error::bad_input("The request has this sourceName and jobPostingId twice."));
        }
        if let Some(job) = account.jobs.iter_mut().find(|job| job.source == source) {
            (job.posted, job.expired) = (posted, false);
            return Ok(job_view::result(job));
        }
        Ok(job_view::result(account.add_job(Job::new(source, posted, input.world.clock.now_ms()))))
    })
}

pub(super) fn expire(input: &Input) -> Result<Value, Error> {
    input.each("jobs", |account, item| {
        let index = input::job_index(account, item)?;
        account.jobs[index].expired = true;
        Ok(json!({ "trackingKey": random::hex(16) }))
    })
}

fn details(posting: &Value) -> Result<Details, Error> {
    let (body, metadata) = (&posting["body"], &posting["metadata"]);
    if !metadata["datePublished"].as_str().is_some_and(calendar::is_timestamp) {
        return Err(Error::bad_input(
            "datePublished must be a date and a time, such as 2026-01-31T12:00:00Z.",
        ));
    }
    let description = text(&body["description"]).filter(|description| !description.trim().is_empty());
    let place = &body["location"];
    let location = Location {
        country: input::code(place, "country", 2)?.unwrap_or_default(),
        city_region_postal: text(&place["cityRegionPostal"]).unwrap_or_default(),
        street: text(&place["streetAddress"]),
    };
    let details = Details {
        title: Some(required(body, "title", MAX_NAME_CHARS)?),
        description: Some(description.ok_or_else(|| Error::bad_input("description must not be blank."))?),
        company: text(&metadata["jobSource"]["companyName"]),
        requisition_id: text(&metadata["jobRequisitionId"]),
        url: text(&metadata["url"]),
        tracking_url: text(&metadata["trackingUrl"]),
        categories: input::texts(&metadata["campaignCategories"]),
        location: Some(location),
        salary: input::salary(&body["salary"])?,
        indeed_apply: !posting["applyMethod"]["indeedApply"].is_null(),
    };
    input::check_size(&details).map(|()| details)
}
