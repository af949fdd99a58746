//! A small GraphQL API whose errors, like Indeed's, mostly come as HTTP 200.

use http::StatusCode;
use serde_json::{Value, json};

use super::document::{self, Field, Input, Operation};
use super::listings::{Kind, Listing};
use super::{ApiCall, whose};
use crate::sandbox::ledger::Bearer;
use crate::sandbox::reply::{Reply, has_content_type, header};
use crate::sandbox::switches::BadTokenReport;

const MAX_BATCH: usize = 100;

/// Each type's fields, with the object type of those that have one.
const SCHEMA: &[(&str, &str, Option<&str>)] = &[
    ("Query", "viewer", Some("Viewer")),
    ("Query", "employer", Some("Employer")),
    ("Query", "jobs", Some("Job")),
    ("Mutation", "createJob", Some("Job")),
    ("Viewer", "sub", None),
    ("Viewer", "employerId", None),
    ("Employer", "id", None),
    ("Employer", "name", None),
    ("Job", "id", None),
    ("Job", "title", None),
    ("Job", "employerId", None),
];

pub(super) fn answer(call: &ApiCall) -> Reply {
    let body = serde_json::from_slice::<Value>(&call.body).ok();
    let Some(body) = body.filter(|_| has_content_type(&call.head.headers, "application/json")) else {
        let problem = failure("BAD_REQUEST", "The body must be JSON, sent as application/json.");
        return Reply::json(StatusCode::BAD_REQUEST, problem);
    };
    if body.as_array().is_some_and(|batch| batch.len() > MAX_BATCH) {
        let problem = failure("BAD_REQUEST", &format!("A batch holds at most {MAX_BATCH} requests."));
        return Reply::json(StatusCode::BAD_REQUEST, problem);
    }
    let Some(bearer) = call.bearer() else { return reject_token(call, &body) };
    if header(&call.head.headers, "indeed-client-id") != Some(&bearer.client) {
        let problem = failure("BAD_REQUEST", "The indeed-client-id header must name the token's client.");
        return Reply::json(StatusCode::BAD_REQUEST, problem);
    }
    Reply::json(StatusCode::OK, each(&body, |request| execute(call, bearer, request)))
}

fn reject_token(call: &ApiCall, body: &Value) -> Reply {
    let switches = call.world.state().switches.clone();
    if let Some(holder) = call.holder.as_deref().filter(|_| switches.mutation_runs_on_bad_token) {
        each(body, |request| execute(call, holder, request));
    }
    let (status, code) = match switches.graphql_bad_token {
        BadTokenReport::Http401 => (StatusCode::UNAUTHORIZED, "UNAUTHENTICATED"),
        BadTokenReport::Unauthenticated => (StatusCode::OK, "UNAUTHENTICATED"),
        BadTokenReport::Forbidden => (StatusCode::OK, "FORBIDDEN"),
    };
    Reply::json(status, each(body, |_| failure(code, call.token_problem())))
}

/// Answers one request, or each of a batch.
fn each(body: &Value, answer: impl Fn(&Value) -> Value) -> Value {
    match body {
        Value::Array(batch) => batch.iter().map(answer).collect(),
        request => answer(request),
    }
}

fn failure(code: &str, message: &str) -> Value {
    json!({ "data": null, "errors": [{ "message": message, "extensions": { "code": code } }] })
}

fn execute(call: &ApiCall, bearer: &Bearer, request: &Value) -> Value {
    let mut result = match data(call, bearer, request) {
        Ok(data) => json!({ "data": data }),
        Err((code, message)) => failure(code, &message),
    };
    result["extensions"] = json!({ "sandbox": whose(bearer) });
    result
}

fn data(call: &ApiCall, bearer: &Bearer, request: &Value) -> Result<Value, (&'static str, String)> {
    let source = request["query"].as_str().ok_or(("BAD_REQUEST", "The request has no query.".to_owned()))?;
    let operation = document::parse(source, request["operationName"].as_str())
        .map_err(|why| ("GRAPHQL_PARSE_FAILED", why))?;
    let root = if operation.is_mutation { "Mutation" } else { "Query" };
    validate(root, &operation.fields).map_err(|why| ("GRAPHQL_VALIDATION_FAILED", why))?;
    let title = |field| title(field, &operation, &request["variables"]);
    // Checked before any runs, so that an error always means that nothing was created.
    if operation.fields.iter().any(|field| field.name == "createJob" && title(field).is_none()) {
        return Err(("BAD_USER_INPUT", "createJob needs a title, as a string.".into()));
    }

    let job = |job: Listing| json!({ "id": job.id, "title": job.title, "employerId": bearer.employer_id() });
    let resolve = |field| -> Value {
        let &Field { name, .. } = field;
        match name {
            "viewer" => json!({ "sub": bearer.user, "employerId": bearer.employer_id() }),
            "employer" => json!(bearer.employer),
            "jobs" => call.world.state().listings.list(Kind::Job, bearer).into_iter().map(job).collect(),
            "createJob" => {
                let mut state = call.world.state();
                state.record.counters.mutations += 1;
                job(state.listings.create(Kind::Job, bearer, title(field).unwrap_or("")))
            }
            _ => Value::Null,
        }
    };
    Ok(operation.fields.iter().map(|field| (field.alias, select(root, field, &resolve(field)))).collect())
}

fn title<'a>(field: &'a Field, operation: &'a Operation, variables: &'a Value) -> Option<&'a str> {
    match &field.arguments.iter().find(|(name, _)| *name == "title")?.1 {
        Input::Constant(value) => value.as_str(),
        Input::Variable(name) => variables.get(name).or(operation.defaults.get(name))?.as_str(),
    }
}

/// `None` if the type has no such field; `Some(None)` for a scalar.
fn field_type(parent: &str, name: &str) -> Option<Option<&'static str>> {
    let row = SCHEMA.iter().find(|row| (row.0, row.1) == (parent, name));
    row.map(|row| row.2).or((name == "__typename").then_some(None))
}

fn validate(parent: &str, fields: &[Field]) -> Result<(), String> {
    fields.iter().try_for_each(|Field { name, fields, .. }| {
        match (field_type(parent, name), fields.is_empty()) {
            (None, _) => {
                let known: Vec<_> = SCHEMA.iter().filter(|row| row.0 == parent).map(|row| row.1).collect();
                Err(format!("{parent} has no field {name}. It has: {}.", known.join(", ")))
            }
            (Some(None), true) => Ok(()),
            (Some(None), false) => Err(format!("{parent}.{name} has no fields to select.")),
            (Some(Some(_)), true) => Err(format!("{parent}.{name} needs a selection of fields.")),
            (Some(Some(inner)), false) => validate(inner, fields),
        }
    })
}

/// Keeps the parts of a field's value that were asked for.
fn select(parent: &str, field: &Field, value: &Value) -> Value {
    match (value, field_type(parent, field.name).flatten()) {
        _ if field.name == "__typename" => parent.into(),
        (Value::Array(items), _) => items.iter().map(|item| select(parent, field, item)).collect(),
        (Value::Object(_), Some(own)) => {
            field.fields.iter().map(|inner| (inner.alias, select(own, inner, &value[inner.name]))).collect()
        }
        _ => value.clone(),
    }
}
