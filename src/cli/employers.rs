//! `employers`.

use super::client::AdminClient;
use super::grants::Filter;
use super::table::{print_json, print_table};
use crate::admin::views::EmployerRow;
use crate::config::Settings;
use crate::model::GrantState;

/// List the employers, and the grant or app that serves each
#[derive(clap::Args)]
#[command(after_help = "Examples:
  indeed-broker employers
  indeed-broker employers --state consent_required --json")]
pub struct Args {
    #[command(flatten)]
    filter: Filter,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

pub async fn run(args: &Args, settings: &Settings) -> anyhow::Result<()> {
    let mut rows: Vec<EmployerRow> = Vec::new();
    let listed = AdminClient::new(settings)?.pages("/v1/employers", &args.filter, &mut rows).await;
    // One app's appinfo can fail after good rows. People get those rows, and scripts get all or nothing.
    if args.json {
        return listed.and_then(|()| print_json(&rows));
    }
    if rows.is_empty() {
        return listed.map(|()| note!("No employers found. `indeed-broker connect` adds them."));
    }
    rows.sort_by_cached_key(|row| (row.name.to_lowercase(), row.id.clone(), !row.serving));
    let cells = |row: EmployerRow| {
        let status = status(&row).into();
        let user = row.email.or(row.user).unwrap_or_default();
        vec![row.id, row.name, row.app, status, row.grant.unwrap_or_default(), user]
    };
    print_table(&["EMPLOYER", "NAME", "APP", "STATUS", "GRANT", "USER"], rows.into_iter().map(cells));
    listed
}

fn status(row: &EmployerRow) -> &'static str {
    match row.state {
        _ if !row.enabled => "disabled",
        Some(state) if state != GrantState::Active => state.as_str(),
        _ if row.denial.is_some() => "denied",
        _ if row.serving => "serving",
        _ => "standby",
    }
}
