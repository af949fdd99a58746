//! Job Update's mutations: lay changes over a posted job, and take them away.

use serde_json::Value;

use super::input::{self, Input, bounded, text};
use super::job_view;
use crate::sandbox::accounts::{Details, Job, Location, Salary};
use crate::sandbox::api::graphql::error::Error;

const MAX_TITLE_CHARS: usize = 75;
const MAX_COMPANY_CHARS: usize = 200;
const MIN_DESCRIPTION_CHARS: usize = 30;

pub(super) fn update(input: &Input) -> Result<Value, Error> {
    input.each("updates", |account, update| {
        let index = input::job_index(account, update)?;
        let job = &mut account.jobs[index];
        job.updates = updated(job, update)?;
        Ok(job_view::result(job))
    })
}

pub(super) fn clear(input: &Input) -> Result<Value, Error> {
    input.each("updates", |account, item| {
        let index = input::job_index(account, item)?;
        let job = &mut account.jobs[index];
        job.updates = Details::default();
        Ok(job_view::result(job))
    })
}

/// The job's updates with one more. What it leaves out, or sets to null, stays as it was.
fn updated(job: &Job, update: &Value) -> Result<Details, Error> {
    let (body, metadata, old) = (&update["body"], &update["metadata"], job.updates.clone());
    let description = text(&body["description"]);
    if description.as_ref().is_some_and(|text| text.chars().count() < MIN_DESCRIPTION_CHARS) {
        return Err(Error::bad_input(format!(
            "description must have at least {MIN_DESCRIPTION_CHARS} characters."
        )));
    }
    let salary = input::salary(&body["salary"])?.map(|salary| {
        let earlier = job.current(|details| &details.salary).and_then(|salary| salary.currency.clone());
        Salary { currency: salary.currency.or(earlier), ..salary }
    });
    let details = Details {
        title: bounded(body, "title", MAX_TITLE_CHARS)?.or(old.title),
        description: description.or(old.description),
        company: bounded(body, "companyName", MAX_COMPANY_CHARS)?.or(old.company),
        url: text(&metadata["url"]).or(old.url),
        tracking_url: text(&metadata["trackingUrl"]).or(old.tracking_url),
        categories: input::texts(&metadata["campaignCategories"]).or(old.categories),
        location: location(job, &body["jobLocation"]["general"])?.or(old.location),
        salary: salary.or(old.salary),
        ..old
    };
    input::check_size(&details).map(|()| details)
}

fn location(job: &Job, given: &Value) -> Result<Option<Location>, Error> {
    if given.is_null() {
        return Ok(None);
    }
    let earlier = job.current(|details| &details.location).cloned().unwrap_or_default();
    Ok(Some(Location {
        country: input::code(given, "country", 2)?.unwrap_or(earlier.country),
        city_region_postal: text(&given["cityRegionPostal"]).unwrap_or(earlier.city_region_postal),
        street: text(&given["streetAddress"]),
    }))
}
