//! The fields that the sandbox answers from its state, the API that each belongs to, and its scope.

mod disposition;
mod employer_data;
mod input;
mod job_list;
mod job_sync;
mod job_update;
mod job_view;
mod samples;

use apollo_compiler::ast::OperationType::{self, Mutation, Query};
use serde_json::Value;

pub(super) use self::input::{FAILURE_KEY, Input};
use super::document::Document;
use super::error::{Error, NOT_AUTHORIZED};
use crate::sandbox::scopes::HOSTED_JOB;

#[derive(Clone, Copy, PartialEq)]
enum Api {
    Sample,
    JobSync,
    JobUpdate,
    DispositionSync,
    EmployerData,
}

type Resolver = fn(&Input) -> Result<Value, Error>;

pub(super) struct Field(OperationType, &'static str, Api, Resolver);

const FIELDS: &[Field] = &[
    Field(Query, "viewer", Api::Sample, samples::viewer),
    Field(Query, "employer", Api::Sample, samples::employer),
    Field(Query, "jobs", Api::Sample, samples::jobs),
    Field(Mutation, "createJob", Api::Sample, samples::create_job),
    Field(Mutation, "jobsIngest.createSourcedJobPostings", Api::JobSync, job_sync::create),
    Field(Mutation, "jobsIngest.expireSourcedJobsBySourcedPostingId", Api::JobSync, job_sync::expire),
    Field(Mutation, "createSourcedJobPostings", Api::JobSync, job_sync::create),
    Field(Mutation, "expireSourcedJobsBySourcedPostingId", Api::JobSync, job_sync::expire),
    Field(Query, "findEmployerJobsPartner", Api::JobUpdate, job_list::find),
    Field(Query, "node", Api::JobUpdate, job_list::node),
    Field(Query, "nodes", Api::JobUpdate, job_list::nodes),
    Field(Mutation, "jobsIngest.updateSourcedJobPostings", Api::JobUpdate, job_update::update),
    Field(Mutation, "jobsIngest.clearSourcedJobPostingUpdates", Api::JobUpdate, job_update::clear),
    Field(Mutation, "partnerDisposition.send", Api::DispositionSync, disposition::send),
    Field(Mutation, "patchEmployer", Api::EmployerData, employer_data::patch),
];

impl Field {
    pub(super) fn run(&self, input: &Input) -> Result<Value, Error> {
        let &Self(kind, _, api, resolve) = self;
        if matches!(api, Api::JobSync | Api::JobUpdate)
            && input.world.state().lacks_scope(input.bearer, HOSTED_JOB)
        {
            let why = format!("The access token lacks the scope {HOSTED_JOB}.");
            return Err(Error::new("FORBIDDEN", if api == Api::JobSync { NOT_AUTHORIZED } else { &why }));
        }
        let value = resolve(input)?;
        input.world.state().record.counters.mutations += u64::from(kind == Mutation);
        Ok(value)
    }
}

pub(super) fn find(kind: OperationType, path: &str) -> Option<&'static Field> {
    FIELDS.iter().find(|field| field.0 == kind && field.1 == path)
}

/// Whether this root field only groups others.
pub(super) fn is_namespace(name: &str) -> bool {
    FIELDS.iter().any(|field| field.1.split_once('.').is_some_and(|(root, _)| root == name))
}

pub(super) fn use_job_sync(document: &Document) -> bool {
    document.paths().any(|path| api_of(document, &path) == Some(Api::JobSync))
}

/// Whether the operation asks for nothing of Indeed's.
pub(super) fn are_samples(document: &Document) -> bool {
    let mut names = document.roots.iter().map(|root| root.field.name.as_str());
    names.all(|name| name == "__typename" || api_of(document, name) == Some(Api::Sample))
}

fn api_of(document: &Document, path: &str) -> Option<Api> {
    find(document.operation.operation_type, path).map(|field| field.2)
}
