//! `grants`.

use std::io::Read;
use std::path::PathBuf;

use http::Method;
use serde_json::json;

use super::Usage;
use super::client::AdminClient;
use super::table::{print_json, print_table};
use crate::admin::views::{GrantView, ImportView, Page};
use crate::base::{EmployerId, files, text};
use crate::config::Settings;

/// List and import grants
#[derive(clap::Args)]
pub struct Args {
    /// Print JSON instead of a table
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the grants
    List,
    /// Import a refresh token from standard input or a file
    Import {
        /// The file that holds the token
        file: Option<PathBuf>,
        /// The app that the token was issued to
        #[arg(long)]
        app: Option<String>,
        /// Serve only this employer; may be repeated
        #[arg(long = "employer", value_name = "ID")]
        employers: Vec<EmployerId>,
    },
}

pub async fn run(args: Args, settings: &Settings) -> anyhow::Result<()> {
    let admin = AdminClient::new(settings)?;
    let grants = match args.action {
        Action::List => {
            let (mut grants, mut after) = (Vec::new(), None::<String>);
            loop {
                let page: Page<GrantView> =
                    admin.json(admin.request(Method::GET, "/v1/grants").query(&[("after", after)])).await?;
                grants.extend(page.items);
                after = page.next;
                if after.is_none() {
                    break grants;
                }
            }
        }
        Action::Import { file, app, employers } => {
            let token = match file {
                Some(path) => files::read_text(&path).map_err(Usage)?,
                None => {
                    let mut bytes = Vec::new();
                    std::io::stdin().read_to_end(&mut bytes)?;
                    text::decode(&bytes).map_err(Usage)?
                }
            };
            let body = json!({"app": app, "refresh_token": token, "employers": Some(employers).filter(|ids| !ids.is_empty())});
            vec![admin.json::<ImportView>(admin.request(Method::POST, "/v1/grants").json(&body)).await?.grant]
        }
    };
    if args.json {
        return print_json(&grants);
    }
    let row = |grant: GrantView| {
        let user = grant.email.or(grant.user).unwrap_or_default();
        vec![grant.id, grant.app, user, grant.state.as_str().into(), grant.employers.len().to_string()]
    };
    print_table(&["ID", "APP", "USER", "STATE", "EMPLOYERS"], grants.into_iter().map(row));
    Ok(())
}
