//! The `sandbox` command: starts the sandbox, says how to use it, and serves until it is told to stop.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};

use super::scopes::{CAMPAIGN, HOSTED_JOB};
use super::server::{Options, Sandbox};

/// Run a simulated Indeed, for tests that must not reach the real one
#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Print the URLs, sample clients and users as one line of JSON
    #[arg(long)]
    json: bool,
    /// Where to write sandbox-ca.pem [default: a temporary folder, removed at exit]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// A further redirect URL for the sample clients; can be repeated
    #[arg(long, value_name = "URL")]
    redirect_url: Vec<String>,
    #[command(flatten)]
    options: Options,
}

pub(crate) async fn run(args: Args) -> anyhow::Result<()> {
    // Before anything is printed, since a script may signal as soon as it has read that.
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);

    let temporary;
    let dir = match &args.dir {
        Some(dir) => dir.as_path(),
        None => {
            temporary = tempfile::TempDir::with_prefix("indeed-sandbox-")
                .context("cannot make a temporary folder")?;
            temporary.path()
        }
    };
    let sandbox = Sandbox::start(dir, args.options).await?;
    for url in &args.redirect_url {
        for client in [&sandbox.clients.confidential, &sandbox.clients.public] {
            sandbox.register_redirect_url(&client.id, url).context("cannot register --redirect-url")?;
        }
    }
    let greeting = if args.json { serde_json::to_string(&sandbox)? } else { instructions(&sandbox)? };
    writeln!(std::io::stdout(), "{greeting}").context("cannot write to standard output")?;

    tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    }
}

fn instructions(sandbox: &Sandbox) -> anyhow::Result<String> {
    let Sandbox { api_url, auth_url, control_url, clients, .. } = sandbox;
    let ca_file = serde_json::to_string(&sandbox.ca_file)?;
    let (app, service) = (&clients.confidential, &clients.client_credentials);
    let mut users = String::new();
    for user in &sandbox.users {
        let token =
            sandbox.mint_refresh_token(&app.id, &user.sub, super::scopes::ALL.map(String::from).into())?;
        users += &format!("  {}  (sub {}, refresh token {token})\n", user.email, user.sub);
        users.extend(
            user.employers.iter().map(|employer| format!("    {}  {}\n", employer.id, employer.name)),
        );
    }
    Ok(format!(
        r#"A simulated Indeed is running. Ctrl-C stops it and forgets everything.

Settings for the broker:

  [indeed]
  api_url = "{api_url}"
  auth_url = "{auth_url}"
  ca_file = {ca_file}

  [apps.default]
  client_id = "{app_id}"
  client_secret = "{app_secret}"
  flow = "authorization_code"
  scopes = ["email", "offline_access", "employer_access", "{HOSTED_JOB}", "{CAMPAIGN}"]

  [apps.service]
  client_id = "{service_id}"
  client_secret = "{service_secret}"
  flow = "client_credentials"
  scopes = ["employer_access", "{HOSTED_JOB}", "{CAMPAIGN}"]

There is also a public client, "{public_id}".

Users and their employers. Each refresh token is ready for `indeed-broker grants import`:

{users}
Watch and steer it through the control API:

  curl {control_url}/counters
  curl {control_url}/switches -X PATCH -d '{{"rotation": "revoke_on_reuse"}}'
  curl {control_url}/faults -d '{{"on": "token", "times": 3, "respond": {{"status": 503}}}}'"#,
        app_id = app.id,
        app_secret = app.secret.as_deref().unwrap_or(""),
        service_id = service.id,
        service_secret = service.secret.as_deref().unwrap_or(""),
        public_id = clients.public.id,
    ))
}
