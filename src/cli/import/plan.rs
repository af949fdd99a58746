//! Gathers the rows of each token, because a token can be spent only once.

use std::collections::{BTreeSet, HashMap};

use super::Args;
use super::cells::Row;
use super::report::{Outcome, RowResult};
use crate::base::Secret;
use crate::config::{Apps, Flow};
use crate::model::EmployerId;

/// One token, with all that its rows ask for.
pub struct Batch {
    pub token: Secret,
    pub app: Option<String>,
    /// None means all of the user's.
    pub employers: BTreeSet<EmployerId>,
    /// Positions in [`Plan::results`].
    pub rows: Vec<usize>,
}

pub struct Plan {
    pub batches: Vec<Batch>,
    /// One for each row, in the file's order.
    pub results: Vec<RowResult>,
}

impl Plan {
    pub fn new(rows: Vec<Row>, args: &Args, apps: &Apps) -> Result<Self, String> {
        if args.app.is_some() {
            resolve(args.app.as_deref(), apps).map_err(|why| format!("--app: {why}"))?;
        }
        let mut plan = Self { batches: Vec::new(), results: Vec::new() };
        let mut by_token: HashMap<String, usize> = HashMap::new();
        for Row { line, token, employers, app } in rows {
            let mut result = RowResult::new(line);
            match token {
                Ok(None) => result.set(Outcome::Skipped, "the row has no token"),
                Err(why) => result.set(Outcome::Invalid, why),
                Ok(Some(token)) => {
                    let app = resolve(args.app.as_deref().or(app.as_deref()), apps);
                    let position = *by_token.entry(token.expose().into()).or_insert(plan.batches.len());
                    if position == plan.batches.len() {
                        let app = app.clone().unwrap_or_default();
                        plan.batches.push(Batch { token, app, employers: BTreeSet::new(), rows: Vec::new() });
                    }
                    let batch = &mut plan.batches[position];
                    batch.rows.push(plan.results.len());
                    match (app, employers) {
                        (Err(why), _) | (_, Err(why)) => result.set(Outcome::Invalid, why),
                        (Ok(app), _) if app != batch.app => {
                            result.set(Outcome::Invalid, "an earlier row gives this token another app");
                        }
                        (_, Ok(employers)) => {
                            result.asked = employers.into_iter().chain(args.employers.clone()).collect();
                            batch.employers.extend(result.asked.clone());
                        }
                    }
                }
            }
            plan.results.push(result);
        }
        plan.batches.retain(|batch| settle_rows(batch, &mut plan.results));
        Ok(plan)
    }
}

/// Returns whether the batch may go. One bad row holds back the others, since a second import adds no employer.
fn settle_rows(batch: &Batch, results: &mut [RowResult]) -> bool {
    let bad = batch.rows.iter().map(|at| &results[*at]).find(|row| row.result == Outcome::Invalid);
    let (bad, first) = (bad.map(|row| row.line), results[batch.rows[0]].line);
    for at in &batch.rows {
        let row = &mut results[*at];
        match (bad, batch.employers.len()) {
            _ if row.result == Outcome::Invalid => {}
            (Some(line), _) => {
                row.set(Outcome::NotTried, format!("line {line} has the same token, and is invalid"))
            }
            _ if row.line != first => row.set(Outcome::Ready, format!("the same token as line {first}")),
            (None, 0) => row.set(Outcome::Ready, "for all of the user's employers"),
            (None, count) => {
                row.set(Outcome::Ready, format!("for {}", crate::cli::table::counted(count, "employer")))
            }
        }
    }
    bad.is_none()
}

/// The app's own name. A command that was given no credentials knows no apps, and leaves this to the broker.
fn resolve(name: Option<&str>, apps: &Apps) -> Result<Option<String>, String> {
    match apps.find(name) {
        Some(app) if app.flow == Flow::AuthorizationCode => Ok(Some(app.name.clone())),
        Some(app) => Err(format!("app {} uses client credentials, and so has no grants", app.name)),
        None if apps.iter().next().is_none() => Ok(name.map(Into::into)),
        None => Err(format!("the app must be one of {}; name it with --app", apps.names())),
    }
}
