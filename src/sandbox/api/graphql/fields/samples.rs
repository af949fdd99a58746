//! The sandbox's own fields, which need no scope.

use serde_json::{Value, json};

use super::input::Input;
use crate::sandbox::accounts::{Details, Job, Source};
use crate::sandbox::api::graphql::error::Error;
use crate::sandbox::random;
use crate::sandbox::record::clip;

pub(super) fn viewer(input: &Input) -> Result<Value, Error> {
    Ok(json!({ "sub": input.bearer.user, "employerId": input.bearer.employer_id() }))
}

pub(super) fn employer(input: &Input) -> Result<Value, Error> {
    Ok(json!(input.bearer.employer))
}

pub(super) fn jobs(input: &Input) -> Result<Value, Error> {
    Ok(input.read(|account| account.open_jobs().map(|job| view(input, job)).collect()))
}

pub(super) fn create_job(input: &Input) -> Result<Value, Error> {
    let title = input.arguments["title"].as_str();
    let title = title.ok_or_else(|| Error::bad_input("createJob needs a title, as a string."))?;
    let source = Source::new(&input.bearer.client, "createJob", &random::hex(16));
    let job = Job::new(
        source,
        Details { title: Some(clip(title)), ..Details::default() },
        input.world.clock.now_ms(),
    );
    Ok(input.change(|account| view(input, account.add_job(job))))
}

fn view(input: &Input, job: &Job) -> Value {
    json!({ "id": job.key, "title": job.title(), "employerId": input.bearer.employer_id() })
}
