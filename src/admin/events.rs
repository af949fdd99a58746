//! `/v1/grants/{id}/events`.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Deserialize;
use utoipa::IntoParams;

use super::extract::{GrantPath, Query, no_such_grant};
use super::views::{EventView, Page};
use super::{Admin, paging};
use crate::web::Problem;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Listing {
    /// The `next` of the page before.
    after: Option<String>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    limit: Option<usize>,
}

/// List a grant's events
///
/// Newest first. The latest 20 of each kind are kept, until 90 days after the grant is deleted.
#[utoipa::path(
    get, path = "/v1/grants/{id}/events", operation_id = "list_events", params(GrantPath, Listing),
    responses(
        (status = 200, description = "A page of events", body = Page<EventView>),
        (status = 404, description = "No grant has or had that id"),
    )
)]
pub async fn list(
    State(admin): State<Arc<Admin>>,
    GrantPath(id): GrantPath,
    Query(listing): Query<Listing>,
) -> Result<Json<Page<EventView>>, Problem> {
    let limit = paging::limit(listing.limit)?;
    let before = listing.after.map(|after| after.parse().map_err(|_| paging::bad_cursor())).transpose()?;
    let events = admin.tokens.store.history(&id, before, limit + 1).await?.ok_or_else(no_such_grant)?;
    Ok(Json(paging::page(events, limit, |event| event.sequence.to_string())))
}
