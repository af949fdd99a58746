//! The authorize endpoint: sign-in, consent and the choice of an employer.
//!
//! It keeps no session. Each screen posts back to the same URL with all the answers so far, so a script can
//! also give them in one request.

mod pages;
mod request;

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, RawQuery, State};
use axum::response::Response;
use axum::routing::get;
use bytes::Bytes;
use http::StatusCode;

use self::request::{AuthRequest, Rejection};
use super::directory::User;
use super::ledger::{Code, Consent};
use super::reply::Params;
use super::world::World;

pub(super) const PATH: &str = "/oauth/v2/authorize";
/// Others sign in by typing their address.
const USERS_LISTED: usize = 20;

pub(super) fn routes() -> Router<Arc<World>> {
    Router::new().route(PATH, get(open).post(answer)).layer(DefaultBodyLimit::max(64 << 10))
}

async fn open(State(world): State<Arc<World>>, RawQuery(query): RawQuery) -> Result<Response, Rejection> {
    let request = AuthRequest::read(&world, query.as_deref())?;
    Ok(sign_in(&world, &request, false))
}

async fn answer(
    State(world): State<Arc<World>>,
    RawQuery(query): RawQuery,
    body: Bytes,
) -> Result<Response, Rejection> {
    let request = AuthRequest::read(&world, query.as_deref())?;
    let form = Params::parse(&body);
    let Some(user) = form.get("user").and_then(|name| find_user(&world, name.trim())) else {
        return Ok(sign_in(&world, &request, true));
    };
    match form.get("decision") {
        None => return Ok(pages::consent(&request, &user)),
        Some("allow") => {}
        Some(_) => return Err(request.callback.error("access_denied", "The user declined.")),
    }

    let ticked: Vec<_> = url::form_urlencoded::parse(&body).filter(|(name, _)| name == "scope").collect();
    let scopes = request.scopes.iter().filter(|&asked| ticked.iter().any(|(_, scope)| scope == asked));
    let consent = Consent {
        client: request.client.id.clone(),
        user: user.sub.clone(),
        scopes: scopes.cloned().collect(),
    };

    let mut employer = None;
    let offers_choice =
        request.select_employer && consent.has("employer_access") && !user.employers.is_empty();
    if offers_choice && form.get("skip").is_none() {
        employer = form.get("employer").filter(|&id| user.employers.iter().any(|employer| employer.id == id));
        if employer.is_none() {
            let status =
                if form.get("employer").is_some() { StatusCode::BAD_REQUEST } else { StatusCode::OK };
            return Ok(pages::employers(status, &request, &user, &consent.scopes));
        }
    }
    Ok(finish(&world, request, consent, employer))
}

fn sign_in(world: &World, request: &AuthRequest, unknown_user: bool) -> Response {
    let users: Vec<User> = world.state().directory.users().iter().take(USERS_LISTED).cloned().collect();
    pages::sign_in(request, &users, unknown_user)
}

fn find_user(world: &World, sub_or_email: &str) -> Option<User> {
    let directory = &world.state().directory;
    let by_email = || directory.users().iter().find(|user| user.email.eq_ignore_ascii_case(sub_or_email));
    directory.user(sub_or_email).or_else(by_email).cloned()
}

fn finish(world: &World, request: AuthRequest, consent: Consent, employer: Option<&str>) -> Response {
    let mut state = world.state();
    let code = state.ledger.issue_code(Code {
        consent,
        redirect_uri: request.redirect_uri,
        challenge: request.challenge,
        nonce: request.nonce,
        issued_ms: world.clock.now_ms(),
        used: false,
        grant: None,
    });
    state.record.secrets.note("code", code.as_str());
    let mut pairs = vec![("code", code.as_str())];
    pairs.extend(employer.map(|id| ("employer", id)));
    pages::redirect(&request.callback.with(&pairs))
}
