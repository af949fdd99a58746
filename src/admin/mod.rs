//! The admin listener: a JSON API behind the admin token, and the dashboard.
//!
//! The application shares the pod's loopback, so loopback alone protects nothing.

mod appinfo;
mod dashboard;
mod employers;
mod events;
mod extract;
mod grants;
mod guard;
pub mod links;
mod openapi;
mod paging;
mod process;
mod tokens;
pub mod views;
pub mod warm_ups;

use std::sync::Arc;

use axum::routing::{get, post};
use axum::{Extension, Router, middleware};
use tokio_util::sync::CancellationToken;

use crate::config::LiveSecret;
use crate::consent::Consent;
use crate::tokens::Tokens;
use crate::web::{Code, Problem};

pub struct Admin {
    pub tokens: Arc<Tokens>,
    pub consent: Arc<Consent>,
    pub token: Arc<LiveSecret>,
    /// Cancelled to stop the broker.
    pub stop: CancellationToken,
}

pub fn router(admin: Admin) -> Router {
    let admin = Arc::new(admin);
    Router::new()
        .route("/v1/grants", get(grants::list).post(grants::import))
        .route("/v1/grants/{id}", get(grants::show).patch(grants::change).delete(grants::delete))
        .route("/v1/grants/{id}/refresh", post(grants::refresh))
        .route("/v1/grants/{id}/events", get(events::list))
        .route("/v1/employers", get(employers::list))
        .route("/v1/dashboard-links", post(dashboard::sign_in::create_link))
        .route("/openapi.json", get(openapi::describe))
        .route("/v1/tokens", post(tokens::hand_out))
        .route("/v1/warm-ups", post(warm_ups::warm_up))
        .route("/v1/shutdown", post(process::shutdown))
        .merge(links::router())
        .method_not_allowed_fallback(async || {
            Problem::new(Code::MethodNotAllowed, "This route has no such method.")
        })
        .fallback(async || Problem::new(Code::NotFound, "The admin API has no such route."))
        .layer(middleware::from_fn_with_state(admin.clone(), guard::require_token))
        .merge(dashboard::router(&admin))
        .layer(Extension(appinfo::AppInfo::new(admin.tokens.clone())))
        .layer(Extension(dashboard::Sessions::new(admin.token.clone())))
        .with_state(admin)
}
