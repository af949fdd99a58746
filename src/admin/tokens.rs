//! `/v1/tokens`: the only route that returns a token.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Deserialize;

use super::Admin;
use super::extract::Body;
use super::views::TokenView;
use crate::base::{Moment, rfc3339};
use crate::tokens::KeyRef;
use crate::web::Problem;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Wanted {
    app: Option<String>,
    employer: Option<String>,
    user: Option<String>,
}

pub async fn hand_out(
    State(admin): State<Arc<Admin>>,
    Body(wanted): Body<Wanted>,
) -> Result<Json<TokenView>, Problem> {
    let tokens = &admin.tokens;
    let key = KeyRef::select(
        &tokens.settings.apps,
        wanted.app.as_deref(),
        wanted.user.as_deref(),
        wanted.employer.as_deref(),
    )?;
    let token = match tokens.cached(key, Moment::now()) {
        Some(token) => token,
        None => tokens.fetch(key).await.map_err(|failure| Problem::no_token(failure, key))?,
    };
    tracing::info!(
        to = key.describe(),
        grant = token.grant.as_ref().map(|id| id.as_str()),
        "a token was handed out"
    );
    Ok(Json(TokenView {
        access_token: token.secret().expose().into(),
        token_type: "Bearer".into(),
        expires_at: rfc3339(token.expires_at.unix_ms()),
        expires_in: token.expires_at.remaining().as_secs(),
        grant: token.grant.as_ref().map(ToString::to_string),
    }))
}
