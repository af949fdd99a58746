//! The pages that only read.

use std::sync::Arc;

use askama::Template;
use axum::Extension;
use axum::extract::State;
use axum::response::Response;
use http::Uri;
use serde::Deserialize;

use super::gate::{Viewer, render};
use super::words::{Summary, Time, counted, finds, grouped, plain};
use crate::admin::Admin;
use crate::admin::appinfo::AppInfo;
use crate::admin::extract::{GrantPath, Query, no_such_grant};
use crate::admin::views::EmployerRow;
use crate::base::text;
use crate::config::Flow;
use crate::model::{EmployerFilter, Event, GrantId};
use crate::web::{Code, Problem};

const GRANTS_PER_PAGE: i64 = 50;
const EMPLOYERS_SHOWN: usize = 200;
/// More than a grant keeps.
const EVENTS_SHOWN: usize = 200;

#[derive(Deserialize)]
pub struct Search {
    #[serde(default)]
    q: String,
    page: Option<u32>,
    /// The action that led here.
    done: Option<Done>,
}

#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
enum Done {
    Refresh,
    Choice,
    Delete,
}

impl Search {
    fn text(&self) -> String {
        text::trim(&self.q).chars().take(320).collect()
    }
}

#[derive(Template)]
#[template(path = "admin/dashboard/templates/overview.html")]
struct OverviewPage<'a> {
    viewer: Viewer,
    search: String,
    grants: Vec<Summary>,
    total: i64,
    troubled: i64,
    page: i64,
    pages: i64,
    deleted: bool,
    can_connect: bool,
    service_apps: Vec<&'a str>,
}

pub async fn overview(
    State(admin): State<Arc<Admin>>,
    Extension(viewer): Extension<Viewer>,
    Query(query): Query<Search>,
) -> Result<Response, Problem> {
    let (search, page) = (query.text(), i64::from(query.page.unwrap_or(1).max(1)));
    let found = admin.tokens.store.overview(&search, (page - 1) * GRANTS_PER_PAGE, GRANTS_PER_PAGE).await?;
    Ok(render(&OverviewPage {
        viewer,
        search,
        grants: found.grants.into_iter().map(|(condition, grant)| Summary { condition, grant }).collect(),
        total: found.total,
        troubled: found.troubled,
        page,
        pages: ((found.total + GRANTS_PER_PAGE - 1) / GRANTS_PER_PAGE).max(1),
        deleted: query.done == Some(Done::Delete),
        can_connect: !app_names(&admin, Flow::AuthorizationCode).is_empty(),
        service_apps: app_names(&admin, Flow::ClientCredentials),
    }))
}

/// The employers that a page has room for, the denied ones first.
struct Employers {
    rows: Vec<EmployerRow>,
    search: String,
    /// Before the search.
    total: usize,
    left_out: usize,
}

impl Employers {
    fn pick(mut rows: Vec<EmployerRow>, search: String) -> Self {
        let total = rows.len();
        rows.retain(|row| finds(&search, &row.id, &row.name));
        rows.sort_by_cached_key(|row| (row.denial.is_none(), row.name.to_lowercase()));
        let left_out = rows.len().saturating_sub(EMPLOYERS_SHOWN);
        rows.truncate(EMPLOYERS_SHOWN);
        Self { rows, search, total, left_out }
    }
}

#[derive(Template)]
#[template(path = "admin/dashboard/templates/grant.html")]
struct GrantPage {
    viewer: Viewer,
    summary: Summary,
    employers: Employers,
    events: Vec<Event>,
    done: Option<Done>,
}

pub async fn grant(
    State(admin): State<Arc<Admin>>,
    Extension(viewer): Extension<Viewer>,
    GrantPath(id): GrantPath,
    Query(query): Query<Search>,
) -> Result<Response, Problem> {
    let (store, summary) = (&admin.tokens.store, summary(&admin, &id).await?);
    let events = store.history(&id, None, EVENTS_SHOWN).await?.unwrap_or_default();
    let filter = EmployerFilter { grant: Some(id), ..Default::default() };
    let rows = store.employer_list(&filter, summary.grant.employers.len()).await?;
    let employers = Employers::pick(rows.into_iter().map(Into::into).collect(), query.text());
    Ok(render(&GrantPage { viewer, summary, employers, events, done: query.done }))
}

#[derive(Template)]
#[template(path = "admin/dashboard/templates/app.html")]
struct AppPage<'a> {
    viewer: Viewer,
    name: &'a str,
    employers: Employers,
}

/// A client-credentials app's employers.
pub async fn app(
    State(admin): State<Arc<Admin>>,
    Extension(appinfo): Extension<Arc<AppInfo>>,
    Extension(viewer): Extension<Viewer>,
    uri: Uri,
    Query(query): Query<Search>,
) -> Result<Response, Problem> {
    let app = admin.tokens.settings.apps.find(uri.path().rsplit('/').next());
    let app = app.filter(|app| app.flow == Flow::ClientCredentials);
    let app = app.ok_or_else(|| Problem::new(Code::NotFound, "No client-credentials app has that name."))?;
    let employers = Employers::pick(appinfo.rows(app).await?, query.text());
    Ok(render(&AppPage { viewer, name: &app.name, employers }))
}

#[derive(Template)]
#[template(path = "admin/dashboard/templates/connect.html")]
struct ConnectPage<'a> {
    viewer: Viewer,
    apps: Vec<&'a str>,
}

pub async fn connect(State(admin): State<Arc<Admin>>, Extension(viewer): Extension<Viewer>) -> Response {
    render(&ConnectPage { viewer, apps: app_names(&admin, Flow::AuthorizationCode) })
}

#[derive(Template)]
#[template(path = "admin/dashboard/templates/delete.html")]
struct DeletePage {
    viewer: Viewer,
    summary: Summary,
}

pub async fn confirm_delete(
    State(admin): State<Arc<Admin>>,
    Extension(viewer): Extension<Viewer>,
    GrantPath(id): GrantPath,
) -> Result<Response, Problem> {
    Ok(render(&DeletePage { viewer, summary: summary(&admin, &id).await? }))
}

pub async fn summary(admin: &Admin, id: &GrantId) -> Result<Summary, Problem> {
    let condition = admin.tokens.store.condition(id).await?.ok_or_else(no_such_grant)?;
    Ok(Summary { condition, grant: admin.grant(id).await? })
}

fn app_names(admin: &Admin, flow: Flow) -> Vec<&str> {
    admin.tokens.settings.apps.iter().filter(|app| app.flow == flow).map(|app| app.name.as_str()).collect()
}
