//! The metrics listener. Neither probe asks Indeed or the store: a failing sidecar takes its pod out of service.

use std::sync::{Arc, OnceLock};

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use prometheus::{Registry, TextEncoder};

use crate::config::Settings;
use crate::tokens::Tokens;
use crate::web::{Code, Drain, Problem, Provenance};

/// What `/readyz` says before the broker is ready.
pub const STARTING: &str = "waiting for the store\n";

pub struct Probes {
    registry: Registry,
    drain: Arc<Drain>,
    /// Set once the broker is ready.
    tokens: OnceLock<Arc<Tokens>>,
}

impl Probes {
    pub fn new(registry: Registry, drain: Arc<Drain>) -> Arc<Self> {
        Arc::new(Self { registry, drain, tokens: OnceLock::new() })
    }

    pub fn set_ready(&self, tokens: Arc<Tokens>) {
        let _ = self.tokens.set(tokens);
    }

    pub fn router(self: &Arc<Self>, settings: &Arc<Settings>) -> Router {
        let router = Router::new()
            .route("/healthz", get(async || "alive\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(metrics))
            .fallback(async || {
                Problem::new(Code::NotFound, "This listener has /metrics, /healthz and /readyz.")
            })
            .with_state(self.clone());
        // Beyond loopback, scrapers come by any name, and nothing here is secret.
        match settings.listen.metrics.address {
            Some(address) if address.ip().is_loopback() => {
                router.layer(middleware::from_fn_with_state(settings.clone(), no_web_pages))
            }
            _ => router,
        }
    }
}

async fn no_web_pages(
    State(settings): State<Arc<Settings>>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    Provenance::of(request.headers()).check(
        request.uri(),
        request.version(),
        &settings.listen.allowed_hosts,
    )?;
    Ok(next.run(request).await)
}

async fn ready(State(probes): State<Arc<Probes>>) -> (StatusCode, &'static str) {
    match (probes.tokens.get(), probes.drain.is_announced()) {
        (_, true) => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
        (None, _) => (StatusCode::SERVICE_UNAVAILABLE, STARTING),
        (Some(_), _) => (StatusCode::OK, "ready\n"),
    }
}

async fn metrics(State(probes): State<Arc<Probes>>) -> Response {
    if let Some(tokens) = probes.tokens.get() {
        tokens.update_gauges().await;
    }
    match TextEncoder::new().encode_to_string(&probes.registry.gather()) {
        Ok(text) => ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}
