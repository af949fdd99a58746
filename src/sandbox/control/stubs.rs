//! Control routes that add, list and remove stubs.

use axum::extract::{Path, State};
use serde_json::json;

use super::wire::{Answer, Input, Shared, ok};
use crate::sandbox::stubs::Stub;

pub(super) async fn list(State(world): Shared) -> Answer {
    let stubs = world.state().stubs.entries.clone();
    ok(stubs)
}

pub(super) async fn add(State(world): Shared, Input(stub): Input<Stub>) -> Answer {
    ok(json!({ "id": world.state().stubs.add(stub)? }))
}

pub(super) async fn remove(State(world): Shared, Path(id): Path<u64>) -> Answer {
    world.state().stubs.remove(id);
    ok(json!({}))
}

pub(super) async fn clear(State(world): Shared) -> Answer {
    world.state().stubs.entries.clear();
    ok(json!({}))
}
