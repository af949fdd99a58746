//! `/v1/consent-links`.

use std::collections::HashSet;
use std::sync::Arc;

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Admin;
use super::extract::Body;
use super::views::{EmployerView, GrantView};
use crate::base::rfc3339;
use crate::consent::{LinkRequest, NewLink};
use crate::model::{Employer, Link, LinkOutcome, LinkState, Picker};
use crate::web::{Code, Problem};

#[derive(utoipa::OpenApi)]
#[openapi(paths(create, show))]
pub struct Api;

pub fn router() -> Router<Arc<Admin>> {
    Router::new().route("/v1/consent-links", post(create)).route("/v1/consent-links/{id}", get(show))
}

/// A consent link and what came of it.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct LinkView {
    pub id: String,
    pub state: LinkState,
    pub app: String,
    pub picker: Picker,
    pub reference: Option<String>,
    pub expires_at: String,
    /// Why the last sign-in failed. While the link is pending, the customer can try again.
    pub last_error: Option<String>,
    /// Who signed in. Null unless the state is `completed`.
    pub identity: Option<IdentityView>,
    /// The grant as it is now. It is there as soon as Indeed has answered, before any choice in the picker.
    pub grant: Option<GrantView>,
    /// Whether the consent made or updated a grant, which needs `offline_access`.
    pub grant_kept: bool,
    /// The scopes that were really granted.
    pub scopes: Vec<String>,
    /// The scopes that were asked for and not granted.
    pub missing_scopes: Vec<String>,
    /// The browser that signed in brings this to `return_to` as `consent_receipt`.
    pub receipt: Option<String>,
    /// In words, why a completed link serves no employer.
    pub note: Option<String>,
}

/// A user, as Indeed vouched for them.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct IdentityView {
    pub sub: String,
    pub email: Option<String>,
    pub email_verified: Option<bool>,
    /// All that Indeed listed.
    pub employers: Vec<EmployerView>,
    /// Those that were chosen through this link.
    pub chosen_employers: Vec<EmployerView>,
}

/// Make a consent link
#[utoipa::path(
    post,
    path = "/v1/consent-links",
    operation_id = "create_consent_link",
    tag = "consent",
    security(("admin_token" = [])),
    request_body = LinkRequest,
    responses(
        (status = 201, description = "The link to hand to a customer", body = NewLink),
        (status = 400, description = "`invalid_request` or `unknown_app`", content_type = "application/problem+json", body = ref("#/components/schemas/Problem")),
        (status = 401, description = "`admin_unauthenticated`", content_type = "application/problem+json", body = ref("#/components/schemas/Problem")),
        (status = 403, description = "`forbidden`", content_type = "application/problem+json", body = ref("#/components/schemas/Problem")),
        (status = 413, description = "`body_too_large`", content_type = "application/problem+json", body = ref("#/components/schemas/Problem")),
        (status = 503, description = "`store_unavailable` or `overloaded`", content_type = "application/problem+json", body = ref("#/components/schemas/Problem")),
    )
)]
async fn create(
    State(admin): State<Arc<Admin>>,
    Body(request): Body<LinkRequest>,
) -> Result<(StatusCode, Json<NewLink>), Problem> {
    Ok((StatusCode::CREATED, Json(admin.consent.create_link(request).await?)))
}

/// Read a consent link's state and result
#[utoipa::path(
    get,
    path = "/v1/consent-links/{id}",
    operation_id = "show_consent_link",
    tag = "consent",
    security(("admin_token" = [])),
    params(("id" = String, Path, description = "The link's id")),
    responses(
        (status = 200, description = "The link. It can be read for 7 days after it ends", body = LinkView),
        (status = 400, description = "`invalid_request`", content_type = "application/problem+json", body = ref("#/components/schemas/Problem")),
        (status = 401, description = "`admin_unauthenticated`", content_type = "application/problem+json", body = ref("#/components/schemas/Problem")),
        (status = 403, description = "`forbidden`", content_type = "application/problem+json", body = ref("#/components/schemas/Problem")),
        (status = 404, description = "`not_found`", content_type = "application/problem+json", body = ref("#/components/schemas/Problem")),
        (status = 503, description = "`store_unavailable` or `overloaded`", content_type = "application/problem+json", body = ref("#/components/schemas/Problem")),
    )
)]
async fn show(
    State(admin): State<Arc<Admin>>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<LinkView>, Problem> {
    let unknown =
        || Problem::new(Code::NotFound, "No link has that id. One is forgotten 7 days after it ends.");
    let Path(id) = id.map_err(|_| unknown())?;
    let Link { terms, state, outcome, error, expires_at, .. } =
        admin.consent.link(&id).await?.ok_or_else(unknown)?;
    let grant_id = outcome.as_ref().and_then(|outcome| outcome.grant.as_ref());
    let grant = match grant_id {
        Some(id) => admin.tokens.store.grant(id).await?.map(GrantView::from),
        None => None,
    };
    let result = outcome.as_ref().filter(|_| state == LinkState::Completed);
    Ok(Json(LinkView {
        id,
        state,
        app: terms.app,
        picker: terms.picker,
        reference: terms.reference,
        expires_at: rfc3339(expires_at),
        last_error: error,
        identity: result.map(identity),
        grant_kept: grant_id.is_some(),
        scopes: outcome.as_ref().map(|outcome| outcome.scopes.clone()).unwrap_or_default(),
        missing_scopes: outcome.as_ref().map(|outcome| outcome.missing_scopes.clone()).unwrap_or_default(),
        receipt: result.map(|outcome| outcome.receipt.clone()),
        note: result.and_then(|outcome| note(outcome, grant.as_ref())).map(str::to_owned),
        grant,
    }))
}

fn identity(outcome: &LinkOutcome) -> IdentityView {
    let view =
        |employer: &Employer| EmployerView { id: employer.id.to_string(), name: employer.name.clone() };
    let chosen: HashSet<_> = outcome.chosen.iter().collect();
    IdentityView {
        sub: outcome.user.to_string(),
        email: outcome.email.clone(),
        email_verified: outcome.email_verified,
        employers: outcome.employers.iter().map(view).collect(),
        chosen_employers: outcome.employers.iter().filter(|one| chosen.contains(&one.id)).map(view).collect(),
    }
}

fn note(outcome: &LinkOutcome, grant: Option<&GrantView>) -> Option<&'static str> {
    match (&outcome.grant, grant) {
        (None, _) => Some("No grant was kept, since the consent did not include offline_access."),
        (_, None) => Some("The grant has since been deleted."),
        _ if !outcome.scopes.iter().any(|scope| scope == "employer_access") => {
            Some("The consent did not include employer_access, so calls can name only the user.")
        }
        _ if outcome.employers.is_empty() => {
            Some("The account has no employer, so calls can name only the user.")
        }
        _ => None,
    }
}
