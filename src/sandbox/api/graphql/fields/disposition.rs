//! Disposition Sync. The sandbox has no applications, so any well-formed application id is good.

use serde_json::{Value, json};

use super::input::{self, Input, text};
use crate::sandbox::accounts::Account;
use crate::sandbox::api::graphql::error::Error;
use crate::sandbox::calendar;

const MAX_DISPOSITIONS: usize = 25;
const APPLICATION_IDS: [&str; 4] = ["indeedApplyID", "ittk", "universalApplyId", "alternateIdentifier"];
const JOB_IDS: [&str; 3] = ["indeedJobKey", "employerJobId", "atsApplicationIdentifier"];
const JOB_SEEKER_IDS: [&str; 2] = ["indeedJobSeekerKey", "emailAddress"];

pub(super) fn send(input: &Input) -> Result<Value, Error> {
    let dispositions = input::list(&input.arguments["input"], "dispositions", MAX_DISPOSITIONS)?;
    let failure = |account: &Account, disposition: &Value| {
        let rationale = check(account, disposition).err()?;
        Some(
            json!({ "identifiedBy": echo("identifiedBy", &disposition["identifiedBy"]), "rationale": rationale }),
        )
    };
    let failed: Vec<Value> =
        input.read(|account| dispositions.iter().filter_map(|one| failure(account, one)).collect());
    Ok(json!({ "numberGoodDispositions": dispositions.len() - failed.len(), "failedDispositions": failed }))
}

fn check(account: &Account, disposition: &Value) -> Result<(), String> {
    exactly_one(disposition, "identifiedBy", &APPLICATION_IDS)?;
    let alternate = &disposition["identifiedBy"]["alternateIdentifier"];
    if !alternate.is_null() {
        exactly_one(alternate, "jobIdentifier", &JOB_IDS)?;
        exactly_one(alternate, "jobSeekerIdentifier", &JOB_SEEKER_IDS)?;
        if text(&alternate["jobIdentifier"]["employerJobId"])
            .is_some_and(|id| account.job_index(&id).is_none())
        {
            return Err("This employer has no job with that employerJobId.".into());
        }
    }
    if !disposition["statusChangeDateTime"].as_str().is_some_and(calendar::is_timestamp) {
        return Err("statusChangeDateTime must be a date and a time, such as 2026-01-31T12:00:00Z.".into());
    }
    Ok(())
}

fn exactly_one(parent: &Value, name: &str, choices: &[&str]) -> Result<(), String> {
    let given = choices.iter().map(|choice| &parent[name][choice]).filter(|id| !id.is_null() && *id != "");
    if given.count() == 1 {
        Ok(())
    } else {
        Err(format!("{name} needs exactly one of {}.", choices.join(", ")))
    }
}

/// The identifier as it was given, with a null for each part that was left out.
fn echo(name: &str, given: &Value) -> Value {
    let parts: &[&str] = match name {
        _ if given.is_null() => return Value::Null,
        "identifiedBy" => &APPLICATION_IDS,
        "alternateIdentifier" => &["jobIdentifier", "jobSeekerIdentifier"],
        "jobIdentifier" => &JOB_IDS,
        "jobSeekerIdentifier" => &JOB_SEEKER_IDS,
        "atsApplicationIdentifier" => &["requisitionId", "companyName", "applicationId"],
        _ => return json!(text(given)),
    };
    parts.iter().map(|&part| (part, echo(part, &given[part]))).collect()
}
