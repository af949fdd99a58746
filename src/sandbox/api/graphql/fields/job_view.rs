//! A job as the GraphQL APIs show it.

use serde_json::{Value, json};

use crate::sandbox::accounts::{Job, Location, Salary};
use crate::sandbox::calendar::timestamp;

/// A mutation's result for one job.
pub(super) fn result(job: &Job) -> Value {
    json!({ "jobPosting": { "sourcedPostingId": job.id, "employerJobId": job.iri() } })
}

pub(super) fn employer_job(job: &Job) -> Value {
    let (created, place) = (timestamp(job.created_ms), job.current(|details| &details.location));
    let (description, company) =
        (job.current(|details| &details.description), job.current(|details| &details.company));
    json!({
        "__typename": "EmployerJob",
        "id": job.iri(),
        "jobData": {
            "title": job.title(),
            "description": description,
            "company": company,
            "dateCreated": created,
            "datePostedOnIndeed": created,
            "externalJobPageUrl": job.current(|details| &details.url),
            "salary": job.current(|details| &details.salary).map(salary),
            "jobLocation": place.map(location),
            "externalPostingMetadata": {
                "jobPostingId": job.source.posting_id,
                "jobRequisitionId": job.posted.requisition_id,
                "campaignCategories": job.current(|details| &details.categories).unwrap_or(&Vec::new()),
                "trackingUrls": Vec::from_iter(job.current(|details| &details.tracking_url)),
                "rawInputLocation": place.map(address),
                "isIntegratedJob": true,
            },
        },
        "roleData": {
            "title": job.title(),
            "company": company,
            "description": { "text": description },
            "metaData": { "dateCreated": created, "isExternalIntegratedJob": true },
        },
        "managementUrls": { "viewJob": format!("https://employers.example.com/jobs/{}", job.id) },
        "seatsConnection": seats(job),
    })
}

fn seats(job: &Job) -> Value {
    let status = json!({
        "globalStatus": {
            "lifecycleStatus": if job.expired { "INACTIVE" } else { "ACTIVE" },
            "isIndeedApplyActive": job.posted.indeed_apply,
        },
        "surfaceStatuses": [{ "isRejected": false, "isSponsorshipRequired": false, "isMissingRequiredSponsorship": false }],
    });
    json!({
        "seats": [{ "jobPost": { "id": job.key, "status": status } }],
        "pageInfo": { "hasNextPage": false, "hasPreviousPage": false, "startCursor": null, "endCursor": null },
    })
}

fn salary(salary: &Salary) -> Value {
    let minor_units = if matches!(salary.currency.as_deref(), Some("JPY" | "KRW")) { 1.0 } else { 100.0 };
    let major = |minor: i64| minor as f64 / minor_units;
    json!({
        "currency": salary.currency,
        "period": salary.period,
        "minimumMinor": salary.minimum_minor,
        "maximumMinor": salary.maximum_minor,
        "minimumMajor": salary.minimum_minor.map(major),
        "maximumMajor": salary.maximum_minor.map(major),
        "basePaySpecified": true,
    })
}

/// Indeed geocodes the text. The sandbox takes it to read "City, Region 12345".
fn location(place: &Location) -> Value {
    let text = &place.city_region_postal;
    json!({
        "countryCode": place.country,
        "city": text.split(',').next().map(str::trim).filter(|city| !city.is_empty()),
        "postalCode": text.rsplit([' ', ',']).next().filter(|word| word.contains(|c: char| c.is_ascii_digit())),
        "fullAddress": address(place),
    })
}

fn address(place: &Location) -> String {
    let parts = place.street.iter().chain([&place.city_region_postal]).filter(|part| !part.is_empty());
    parts.map(String::as_str).collect::<Vec<_>>().join(", ")
}
