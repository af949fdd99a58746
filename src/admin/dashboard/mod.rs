//! The dashboard: pages rendered here, for a browser that signed in with a one-time link.

mod sessions;

use std::sync::Arc;

use axum::{Extension, Json};
use http::StatusCode;

pub use sessions::Sessions;

use super::views::SignInView;
use crate::base::rfc3339;

/// Make a sign-in link to the dashboard
///
/// It works once, within 10 minutes, on the replica that made it.
#[utoipa::path(
    post, path = "/v1/dashboard-links", operation_id = "create_dashboard_link",
    responses((status = 201, description = "The link", body = SignInView))
)]
pub async fn create_link(Extension(sessions): Extension<Arc<Sessions>>) -> (StatusCode, Json<SignInView>) {
    let (code, expires_at) = sessions.issue_link();
    let path = format!("/sign-in/{}", code.expose());
    (StatusCode::CREATED, Json(SignInView { path, expires_at: rfc3339(expires_at.unix_ms()) }))
}
