//! A small REST API in the manner of Sponsored Jobs, with its errors under `meta.errors`.

use http::StatusCode;
use serde_json::{Value, json};

use super::listings::{Kind, Listing};
use super::{ApiCall, whose};
use crate::sandbox::ledger::Bearer;
use crate::sandbox::reply::Reply;

pub(super) const CAMPAIGNS: &str = "/ads/v1/campaigns";

pub(super) fn list(call: &ApiCall) -> Reply {
    authorized(call, |bearer| {
        let campaigns = call.world.state().listings.list(Kind::Campaign, bearer);
        let campaigns: Vec<Value> = campaigns.iter().map(|listing| campaign(listing, bearer)).collect();
        success(call, bearer, StatusCode::OK, json!({ "campaigns": campaigns }))
    })
}

pub(super) fn create(call: &ApiCall) -> Reply {
    authorized(call, |bearer| {
        let body: Value = serde_json::from_slice(&call.body).unwrap_or_default();
        let Some(name) = body["name"].as_str() else {
            return failure(StatusCode::BAD_REQUEST, "INVALID_REQUEST", "The body must be JSON with a name.");
        };
        let mut state = call.world.state();
        state.record.counters.campaigns_created += 1;
        let listing = state.listings.create(Kind::Campaign, bearer, name);
        success(call, bearer, StatusCode::CREATED, campaign(&listing, bearer))
    })
}

fn authorized(call: &ApiCall, answer: impl FnOnce(&Bearer) -> Reply) -> Reply {
    match call.bearer() {
        None => failure(StatusCode::UNAUTHORIZED, "INVALID_TOKEN", call.token_problem()),
        Some(bearer) if bearer.user.is_some() && !bearer.has("employer_access") => {
            failure(StatusCode::FORBIDDEN, "INSUFFICIENT_SCOPE", "The user did not grant employer_access.")
        }
        Some(bearer) => answer(bearer),
    }
}

fn campaign(listing: &Listing, bearer: &Bearer) -> Value {
    json!({ "id": listing.id, "name": listing.title, "status": "ACTIVE", "employerId": bearer.employer_id() })
}

fn success(call: &ApiCall, bearer: &Bearer, status: StatusCode, data: Value) -> Reply {
    let meta = json!({ "status": status.as_u16(), "errors": [], "rootLocation": format!("{}/ads", call.world.api_url) });
    Reply::json(status, json!({ "meta": meta, "data": data, "sandbox": whose(bearer) }))
}

fn failure(status: StatusCode, kind: &str, description: &str) -> Reply {
    let errors = json!([{ "type": kind, "description": description }]);
    Reply::json(status, json!({ "meta": { "status": status.as_u16(), "errors": errors }, "data": null }))
}
