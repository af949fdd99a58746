//! Routes about the broker's own process.

use std::sync::Arc;

use axum::extract::State;
use http::StatusCode;

use super::Admin;

/// Starts the same clean stop as SIGTERM.
pub async fn shutdown(State(admin): State<Arc<Admin>>) -> StatusCode {
    admin.stop.cancel();
    StatusCode::ACCEPTED
}
