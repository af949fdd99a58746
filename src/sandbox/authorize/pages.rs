//! Renders the screens. The templates escape every value.

use askama::Template;
use axum::response::{Html, IntoResponse, Response};
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, LOCATION};

use super::request::{AuthRequest, Rejection};
use crate::sandbox::directory::User;

/// No `form-action`: browsers apply it to the redirect that follows a post, too.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; frame-ancestors 'none'";

#[derive(Template)]
#[template(path = "sandbox/authorize/sign_in.html")]
struct SignIn<'a> {
    app: &'a str,
    users: &'a [User],
    unknown_user: bool,
}

#[derive(Template)]
#[template(path = "sandbox/authorize/consent.html")]
struct ConsentScreen<'a> {
    app: &'a str,
    user: &'a User,
    scopes: Vec<(&'a str, &'static str)>,
}

#[derive(Template)]
#[template(path = "sandbox/authorize/employers.html")]
struct EmployerScreen<'a> {
    app: &'a str,
    user: &'a User,
    scopes: &'a [String],
}

#[derive(Template)]
#[template(path = "sandbox/authorize/problem.html")]
struct Problem<'a> {
    message: &'a str,
}

pub(super) fn sign_in(request: &AuthRequest, users: &[User], unknown_user: bool) -> Response {
    let status = if unknown_user { StatusCode::BAD_REQUEST } else { StatusCode::OK };
    page(status, &SignIn { app: &request.client.name, users, unknown_user })
}

pub(super) fn consent(request: &AuthRequest, user: &User) -> Response {
    let scopes = request.scopes.iter().map(|scope| (scope.as_str(), meaning(scope))).collect();
    page(StatusCode::OK, &ConsentScreen { app: &request.client.name, user, scopes })
}

pub(super) fn employers(
    status: StatusCode,
    request: &AuthRequest,
    user: &User,
    scopes: &[String],
) -> Response {
    page(status, &EmployerScreen { app: &request.client.name, user, scopes })
}

impl IntoResponse for Rejection {
    fn into_response(self) -> Response {
        match self {
            Self::Shown(message) => problem(&message),
            Self::Redirected(url) => redirect(&url),
        }
    }
}

fn problem(message: &str) -> Response {
    page(StatusCode::BAD_REQUEST, &Problem { message })
}

pub(super) fn redirect(url: &str) -> Response {
    (StatusCode::SEE_OTHER, [(LOCATION, url), (CACHE_CONTROL, "no-store")]).into_response()
}

fn meaning(scope: &str) -> &'static str {
    match scope {
        "email" => "See your email address",
        "offline_access" => "Keep access while you are away",
        "employer_access" => "See your employers and act for them",
        "employer.hosted_job" => "See and manage your jobs",
        ads if ads.starts_with("employer.advertising.") && ads.ends_with(".read") => {
            "See your Sponsored Jobs data"
        }
        ads if ads.starts_with("employer.advertising.") => "See and change your Sponsored Jobs data",
        _ => "Use a further permission",
    }
}

fn page(status: StatusCode, template: &impl Template) -> Response {
    let Ok(html) = template.render() else { return StatusCode::INTERNAL_SERVER_ERROR.into_response() };
    (status, [(CONTENT_SECURITY_POLICY, POLICY), (CACHE_CONTROL, "no-store")], Html(html)).into_response()
}
