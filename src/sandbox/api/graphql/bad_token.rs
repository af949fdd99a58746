//! How `/graphql` reports a bad access token.

use http::StatusCode;
use serde_json::Value;

use super::budget::Budget;
use super::document::{Document, RootField};
use super::error::{Error, Errors, NOT_AUTHORIZED};
use super::{execute, fields, validate};
use crate::sandbox::api::call::ApiCall;
use crate::sandbox::switches::BadTokenReport;

/// The HTTP status, and a response for each request.
pub(super) fn report(call: &ApiCall, requests: &[Value], budget: &Budget) -> (StatusCode, Vec<Value>) {
    let switches = call.world.state().switches.clone();
    let mut is_401 = matches!(switches.graphql_bad_token, BadTokenReport::PerApi | BadTokenReport::Http401);
    let mut responses = Vec::new();
    for request in requests {
        let document = Document::parse(request, budget).ok();
        if switches.mutation_runs_on_bad_token
            && let (Some(holder), Some(document)) = (&call.holder, &document)
            && let Ok(operation) = validate::validate(&call.world, document, request, budget)
        {
            // It runs, and its result is withheld.
            let _ = execute::execute(&call.world, holder, &operation, budget);
        }

        let (how, message) = match (switches.graphql_bad_token, &document) {
            (BadTokenReport::PerApi, Some(one)) if fields::use_job_sync(one) => {
                (BadTokenReport::Forbidden, NOT_AUTHORIZED)
            }
            (BadTokenReport::PerApi, Some(one)) if !fields::are_samples(one) => {
                (BadTokenReport::NestedNulls, call.token_problem())
            }
            (BadTokenReport::PerApi, _) => (BadTokenReport::Http401, call.token_problem()),
            (how, _) => (how, call.token_problem()),
        };
        let code = if how == BadTokenReport::Forbidden { "FORBIDDEN" } else { "UNAUTHENTICATED" };
        let mut response = Errors::from(Error::new(code, message)).response();
        if let Some(document) = document.filter(|_| how == BadTokenReport::NestedNulls) {
            response["data"] = document.roots.iter().map(nulls).collect();
        }
        is_401 &= how == BadTokenReport::Http401;
        responses.push(response);
    }
    (if is_401 { StatusCode::UNAUTHORIZED } else { StatusCode::OK }, responses)
}

/// A field that only groups others is there, and the fields in it are null.
fn nulls(RootField { field, children }: &RootField) -> (&str, Value) {
    let inner = children.iter().map(|child| (child.response_name().as_str(), Value::Null));
    let value = if fields::is_namespace(&field.name) { inner.collect() } else { Value::Null };
    (field.response_name(), value)
}
