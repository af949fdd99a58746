//! The dashboard: pages rendered here, for a browser that signed in with a one-time link.

mod actions;
mod gate;
mod pages;
mod sessions;
pub mod sign_in;
mod words;

use std::sync::Arc;

use axum::routing::{get, post};
use axum::{Router, middleware};

pub use sessions::Sessions;

use super::Admin;

pub fn router(admin: &Arc<Admin>) -> Router<Arc<Admin>> {
    let at = |rest: &str| format!("{}{{key}}/{rest}", gate::PREFIX);
    Router::new()
        .route(&at(""), get(pages::overview))
        .route(&at("apps/{id}"), get(pages::app))
        .route(&at("connect"), get(pages::connect).post(actions::connect))
        .route(&at("grants/{id}"), get(pages::grant))
        .route(&at("grants/{id}/refresh"), post(actions::refresh))
        .route(&at("grants/{id}/reconnect"), post(actions::reconnect))
        .route(&at("grants/{id}/employers"), post(actions::choose))
        .route(&at("grants/{id}/delete"), get(pages::confirm_delete).post(actions::delete))
        .route(&at("sign-out"), post(sign_in::sign_out))
        .route_layer(middleware::from_fn(gate::require_session))
        .route("/", get(sign_in::front_door))
        .route("/sign-in/{code}", get(sign_in::redeem))
        .route_layer(middleware::from_fn_with_state(admin.clone(), gate::frame))
}
