//! Routes about the broker's own process.

use std::sync::Arc;

use axum::extract::State;
use http::StatusCode;

use super::Admin;

/// Stop the broker
///
/// Starts the same clean stop as SIGTERM.
#[utoipa::path(post, path = "/v1/shutdown", responses((status = 202, description = "The stop has begun")))]
pub async fn shutdown(State(admin): State<Arc<Admin>>) -> StatusCode {
    admin.stop.cancel();
    StatusCode::ACCEPTED
}
