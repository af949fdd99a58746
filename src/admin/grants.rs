//! `/v1/grants`.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde::Deserialize;

use super::Admin;
use super::extract::{Body, GrantPath, Query, no_such_grant};
use super::views::{DeletedView, GrantView, ImportView, Page};
use crate::base::{EmployerId, GrantId, Secret, UserId, text};
use crate::config::{App, Flow};
use crate::store::{Grant, GrantFilter, GrantState};
use crate::tokens::{Failure, ImportError, SelectError};
use crate::web::{Code, Problem};

const LONGEST_TOKEN: usize = 16 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Import {
    app: Option<String>,
    refresh_token: Secret,
    employers: Option<Vec<EmployerId>>,
}

pub async fn import(
    State(admin): State<Arc<Admin>>,
    Body(import): Body<Import>,
) -> Result<(StatusCode, Json<ImportView>), Problem> {
    let app = admin.app_with_grants(import.app.as_deref())?;
    let token = text::trim(import.refresh_token.expose());
    if !(1..=LONGEST_TOKEN).contains(&token.len()) || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(Problem::new(
            Code::InvalidRequest,
            "refresh_token must be one word of visible ASCII characters.",
        ));
    }
    let imported = admin.tokens.import(app.index, Secret::new(token), import.employers.clone()).await;
    let (id, is_new) = imported.map_err(|error| {
        let retry_in = match &error {
            ImportError::Unavailable(Failure::Unavailable { retry_in, .. }) => *retry_in,
            _ => Default::default(),
        };
        let code = match error {
            ImportError::Refused(_) => Code::ImportRefused,
            ImportError::Unavailable(_) => Code::TokenUnavailable,
            ImportError::Unfinished { .. } => Code::ImportUnfinished,
        };
        Problem::new(code, error.to_string()).retry_in(retry_in)
    })?;
    let grant = GrantView::from(admin.grant(&id).await?);
    let served: std::collections::HashSet<&str> =
        grant.employers.iter().map(|employer| employer.id.as_str()).collect();
    let asked = import.employers.iter().flatten().map(EmployerId::as_str);
    let ignored_employers = asked.filter(|id| !served.contains(id)).map(str::to_owned).collect();
    Ok((
        if is_new { StatusCode::CREATED } else { StatusCode::OK },
        Json(ImportView { grant, ignored_employers }),
    ))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listing {
    app: Option<String>,
    state: Option<GrantState>,
    user: Option<UserId>,
    employer: Option<EmployerId>,
    reference: Option<String>,
    after: Option<GrantId>,
    limit: Option<usize>,
}

pub async fn list(
    State(admin): State<Arc<Admin>>,
    Query(listing): Query<Listing>,
) -> Result<Json<Page<GrantView>>, Problem> {
    let Listing { app, state, user, employer, reference, after, limit } = listing;
    let limit = limit.unwrap_or(100);
    if !(1..=1000).contains(&limit) {
        return Err(Problem::new(Code::InvalidRequest, "limit must be from 1 to 1000."));
    }
    let mut grants = admin
        .tokens
        .store
        .grants(&GrantFilter { app, state, user, employer, reference, after }, limit + 1)
        .await?;
    let next = (grants.len() > limit).then(|| grants[limit - 1].id.to_string());
    grants.truncate(limit);
    Ok(Json(Page { items: grants.into_iter().map(Into::into).collect(), next }))
}

pub async fn show(
    State(admin): State<Arc<Admin>>,
    GrantPath(id): GrantPath,
) -> Result<Json<GrantView>, Problem> {
    Ok(Json(admin.grant(&id).await?.into()))
}

pub async fn refresh(
    State(admin): State<Arc<Admin>>,
    GrantPath(id): GrantPath,
) -> Result<Json<GrantView>, Problem> {
    let app = admin.app_with_grants(Some(&admin.grant(&id).await?.app))?;
    admin.tokens.refresh_now(app.index, id.clone()).await?;
    Ok(Json(admin.grant(&id).await?.into()))
}

pub async fn delete(
    State(admin): State<Arc<Admin>>,
    GrantPath(id): GrantPath,
) -> Result<Json<DeletedView>, Problem> {
    admin.tokens.store.delete_grant(&id).await?.ok_or_else(no_such_grant)?;
    admin.tokens.catch_up().await;
    let note = "The broker has erased its tokens. Indeed offers no revocation, so the consent stays on record there until \
                the user withdraws it or it lapses after 60 days.";
    Ok(Json(DeletedView { id: id.to_string(), note: note.into() }))
}

impl Admin {
    pub(super) async fn grant(&self, id: &GrantId) -> Result<Grant, Problem> {
        self.tokens.store.grant(id).await?.ok_or_else(no_such_grant)
    }

    /// The named or default app, which must use the authorization-code flow.
    pub(super) fn app_with_grants(&self, name: Option<&str>) -> Result<&App, Problem> {
        let app = SelectError::find_app(&self.tokens.settings.apps, name)?;
        if app.flow != Flow::AuthorizationCode {
            return Err(Problem::new(
                Code::InvalidRequest,
                format!("App {} uses client credentials, and so has no grants.", app.name),
            ));
        }
        Ok(app)
    }
}
