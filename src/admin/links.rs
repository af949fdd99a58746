//! `/v1/consent-links`.

use std::sync::Arc;

use axum::Router;

use super::Admin;

#[derive(utoipa::OpenApi)]
#[openapi()]
pub struct Api;

pub fn router() -> Router<Arc<Admin>> {
    Router::new()
}
