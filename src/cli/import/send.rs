//! Hands each token to the broker, and turns its answer into the results of that token's rows.

use std::cell::Cell;

use futures_util::StreamExt;
use http::Method;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use super::plan::{Batch, Plan};
use super::report::{Outcome, RowResult};
use crate::admin::views::{EmployerView, ImportView};
use crate::cli::client::{AdminClient, Refused};
use crate::model::{EmployerId, GrantState};
use crate::web::Code;

/// After so many failures in a row that are not a token's own, the rest would fail too.
const GIVE_UP_AFTER: u32 = 10;
const MOST_PAUSES: u32 = 20;

/// The grant, and whether this request made it.
type Answer = anyhow::Result<(ImportView, bool)>;

pub async fn send_all(admin: &AdminClient, plan: &mut Plan, parallel: usize) {
    // It shows only on a terminal.
    let bar = ProgressBar::new(plan.batches.len() as u64);
    if let Ok(style) = ProgressStyle::with_template("{wide_bar} {pos}/{len} tokens, {eta} left") {
        bar.set_style(style);
    }
    bar.tick();
    let failures = &Cell::new(0);
    let attempt = async |batch| {
        (batch, if failures.get() < GIVE_UP_AFTER { Some(send(admin, batch).await) } else { None })
    };
    let mut answers = futures_util::stream::iter(&plan.batches).map(attempt).buffer_unordered(parallel);
    while let Some((batch, answer)) = answers.next().await {
        match &answer {
            Some(Err(error)) if outcome_of(error) != Outcome::Refused => failures.set(failures.get() + 1),
            Some(_) => failures.set(0),
            None => {}
        }
        for at in &batch.rows {
            let row = &mut plan.results[*at];
            match &answer {
                None => {
                    row.set(Outcome::NotTried, format!("stopped after {GIVE_UP_AFTER} failures in a row"))
                }
                Some(Ok((view, is_new))) => describe(row, view, *is_new),
                Some(Err(error)) => {
                    row.set(outcome_of(error), error.to_string().replace(batch.token.expose(), "[secret]"));
                }
            }
        }
        bar.inc(1);
    }
    bar.finish_and_clear();
}

async fn send(admin: &AdminClient, batch: &Batch) -> Answer {
    let employers = Some(&batch.employers).filter(|ids| !ids.is_empty());
    let body = json!({"app": batch.app, "refresh_token": batch.token.expose(), "employers": employers});
    let mut pauses = 0;
    loop {
        let error = match admin.send(admin.request(Method::POST, "/v1/grants").json(&body)).await {
            Ok(response) => {
                let is_new = response.status() == http::StatusCode::CREATED;
                return Ok((admin.read(response).await?, is_new));
            }
            Err(error) => error,
        };
        // Only Indeed's 429 shows that the token was not spent. Any other failure is the operator's to repeat.
        let throttled =
            error.downcast_ref::<Refused>().filter(|refused| refused.detail.contains("answered 429"));
        match throttled.and_then(|refused| refused.retry_after) {
            Some(pause) if pauses < MOST_PAUSES => tokio::time::sleep(pause).await,
            _ => return Err(error),
        }
        pauses += 1;
    }
}

fn outcome_of(error: &anyhow::Error) -> Outcome {
    match error.downcast_ref::<Refused>() {
        Some(refused) if refused.code == Code::ImportRefused.as_str() => Outcome::Refused,
        Some(refused) if refused.code == Code::ImportUnfinished.as_str() => Outcome::Unfinished,
        _ => Outcome::Failed,
    }
}

fn describe(row: &mut RowResult, view: &ImportView, is_new: bool) {
    let grant = &view.grant;
    (row.grant, row.user, row.email) = (Some(grant.id.clone()), grant.user.clone(), grant.email.clone());
    let among = |list: &[EmployerView], id: &EmployerId| list.iter().any(|known| known.id == id.as_str());
    // Only ids that Indeed lists are shown: an unknown one may be a token in the wrong column.
    let wanted = |id: &&String| row.asked.is_empty() || row.asked.iter().any(|asked| asked.as_str() == *id);
    row.employers = grant.employers.iter().map(|employer| &employer.id).filter(wanted).cloned().collect();

    let missing = row.asked.iter().find(|id| !among(&grant.employers, id));
    match missing.cloned() {
        Some(id) if among(&grant.disabled_employers, &id) => {
            let mend = format!(
                "the grant has this employer disabled: indeed-broker grants enable {} {id}",
                grant.id
            );
            row.set(Outcome::NotServed, mend);
        }
        Some(_) => row.set(
            Outcome::NotServed,
            "the token is imported, but Indeed does not list an employer of this row for its user",
        ),
        None if is_new => row.set(Outcome::Imported, ""),
        None if grant.state == GrantState::Active => row.set(Outcome::AlreadyImported, ""),
        None => row.set(Outcome::AlreadyImported, format!("the grant is now {}", grant.state.as_str())),
    }
}
