//! Lets only the holder of the admin token through.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use http::HeaderValue;
use http::header::{AUTHORIZATION, CACHE_CONTROL};

use super::Admin;
use crate::web::{Code, Problem, Provenance, credentials};

/// Work that must not be lost runs in tasks of its own, so giving up on a request only ends the wait.
const PATIENCE: Duration = Duration::from_secs(90);

pub async fn require_token(
    State(admin): State<Arc<Admin>>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    Provenance::of(request.headers()).check(
        request.uri(),
        request.version(),
        &admin.tokens.settings.listen.allowed_hosts,
    )?;
    if !request
        .headers()
        .get(AUTHORIZATION)
        .and_then(|value| credentials(value, "Bearer"))
        .is_some_and(|offered| admin.token.matches(offered))
    {
        let detail = "Send the admin token as `Authorization: Bearer TOKEN`. It is admin.token in the settings, or the \
                      file admin.token in state_dir.";
        return Err(Problem::new(Code::AdminUnauthenticated, detail));
    }
    let mut response = tokio::time::timeout(PATIENCE, next.run(request)).await.map_err(|_| {
        Problem::new(
            Code::StoreUnavailable,
            "The request is taking too long. Any exchange that began is still saved. Try again.",
        )
    })?;
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Ok(response)
}
