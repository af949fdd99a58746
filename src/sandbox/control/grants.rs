//! Control routes that mint, show and end grants and access tokens.

use axum::extract::{Path, State};
use serde::Deserialize;
use serde_json::{Value, json};

use super::wire::{Answer, Input, Problem, Shared, ok};
use crate::sandbox::ledger::{Consent, Grant, GrantId, Revocation};
use crate::sandbox::{samples, scopes};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct GrantInput {
    user: String,
    client: Option<String>,
    scopes: Option<Vec<String>>,
}

pub(super) async fn mint(State(world): Shared, Input(inputs): Input<Vec<GrantInput>>) -> Answer {
    let now_ms = world.clock.now_ms();
    let mut minted = Vec::new();
    for input in inputs {
        let consent = Consent {
            user: input.user,
            client: input.client.unwrap_or_else(|| samples::CONFIDENTIAL_CLIENT.into()),
            scopes: input.scopes.unwrap_or_else(|| scopes::ALL.map(String::from).into()),
        };
        let mut state = world.state();
        let (id, _) = state.mint(consent, now_ms)?;
        minted.extend(state.ledger.grant(id).map(|grant| view(grant, now_ms)));
    }
    ok(minted)
}

pub(super) async fn list(State(world): Shared) -> Answer {
    let now_ms = world.clock.now_ms();
    let grants: Vec<Value> = world.state().ledger.grants().iter().map(|grant| view(grant, now_ms)).collect();
    ok(grants)
}

pub(super) async fn show(State(world): Shared, Path(id): Path<GrantId>) -> Answer {
    let state = world.state();
    let grant = state.ledger.grant(id).ok_or_else(|| Problem::not_found("no such grant"))?;
    ok(view(grant, world.clock.now_ms()))
}

pub(super) async fn revoke(State(world): Shared, Path(id): Path<GrantId>) -> Answer {
    world.state().ledger.revoke(id, Revocation::Control);
    show(State(world), Path(id)).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct TokenFilter {
    user: Option<String>,
    employer: Option<String>,
}

pub(super) async fn invalidate(State(world): Shared, Input(filter): Input<TokenFilter>) -> Answer {
    let count = world.state().ledger.invalidate(|bearer| {
        (filter.user.is_none() || filter.user == bearer.user)
            && (filter.employer.is_none() || filter.employer.as_deref() == bearer.employer_id())
    });
    ok(json!({ "invalidated": count }))
}

fn view(grant: &Grant, now_ms: i64) -> Value {
    let reason = grant.revocation(now_ms);
    json!({
        "id": grant.id,
        "client": grant.consent.client,
        "user": grant.consent.user,
        "scopes": grant.consent.scopes,
        "state": if reason.is_some() { "revoked" } else { "alive" },
        "reason": reason,
        "refresh_token": grant.refresh_token,
    })
}
