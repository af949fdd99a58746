//! `demo`: the real broker in front of the sandbox, with sample employers connected.

use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;

use anyhow::{Context, anyhow};

use crate::base::{Secret, files};
use crate::config::{Env, Settings};
use crate::consent::LinkRequest;
use crate::sandbox::{Options, Sandbox};
use crate::server::{self, Ready};

/// Try the broker against a simulated Indeed, with no credentials and no set-up
#[derive(clap::Args)]
#[command(after_help = "Example:
  indeed-broker demo")]
pub struct Args {
    /// Take any free ports. Without this, the default ones are taken where they are free
    #[arg(long)]
    any_port: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let dir = tempfile::Builder::new()
        .prefix("indeed-broker-demo-")
        .tempdir()
        .context("cannot make a temporary folder")?;
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let sandbox = runtime.block_on(Sandbox::start(dir.path(), Options::default()))?;

    let file = dir.path().join("broker.toml");
    files::replace(&file, &settings_for(&sandbox, args))?;
    // An empty environment: the user's own credentials and store must play no part.
    let settings = Settings::load_with(Some(&file), &Env::default())?;
    server::run(settings, async |ready| {
        connect_samples(&sandbox, &ready).await?;
        let link = consent_link(&sandbox, &ready).await?;
        introduce(&sandbox, &ready, &file, &link)
    })
}

fn settings_for(sandbox: &Sandbox, args: &Args) -> String {
    let port = |usual: u16| {
        if !args.any_port && TcpListener::bind((Ipv4Addr::LOCALHOST, usual)).is_ok() { usual } else { 0 }
    };
    let [proxy, admin, metrics, consent] =
        [7480, 7481, 7482, 7483].map(|usual| format!("127.0.0.1:{}", port(usual)));
    let (api_url, auth_url, ca_file) =
        (sandbox.api_url.as_str(), sandbox.auth_url.as_str(), sandbox.ca_file.display().to_string());
    let (users, service) = (&sandbox.clients.confidential, &sandbox.clients.client_credentials);
    let (id, secret) = (users.id.as_str(), users.secret.clone().unwrap_or_default());
    let (service_id, service_secret) = (service.id.as_str(), service.secret.clone().unwrap_or_default());
    toml::toml! {
        state_dir = "state"

        [listen]
        proxy = proxy
        admin = admin
        metrics = metrics
        consent = consent

        [indeed]
        api_url = api_url
        auth_url = auth_url
        ca_file = ca_file

        [consent]
        product_name = "Demo ATS"

        [apps.default]
        client_id = id
        client_secret = secret

        [apps.service]
        client_id = service_id
        client_secret = service_secret
        flow = "client_credentials"
    }
    .to_string()
}

/// Imports the first sample user. The others are left to connect by hand.
async fn connect_samples(sandbox: &Sandbox, ready: &Ready) -> anyhow::Result<()> {
    let app = ready.tokens.settings.apps.find(None).context("the demo has no default app")?;
    let token = sandbox.mint_refresh_token(&app.client_id, &sandbox.users[0].sub)?;
    ready.tokens.import(app.index, Secret::new(token), None).await?;
    Ok(())
}

async fn consent_link(sandbox: &Sandbox, ready: &Ready) -> anyhow::Result<String> {
    let redirect_url = ready.consent.redirect_url().context("the demo's consent listener is off")?;
    sandbox.register_redirect_url(&sandbox.clients.confidential.id, &redirect_url)?;
    let link = ready.consent.create_link(LinkRequest::default()).await;
    Ok(link.map_err(|problem| anyhow!("cannot make a consent link: {}", problem.code.as_str()))?.url)
}

fn introduce(sandbox: &Sandbox, ready: &Ready, file: &Path, link: &str) -> anyhow::Result<()> {
    let (proxy, metrics) =
        ready.addresses.proxy.zip(ready.addresses.metrics).context("the demo's listeners are off")?;
    let employers = &sandbox.users[0].employers;
    let program = std::env::args().next().unwrap_or_else(|| "indeed-broker".into());
    let command = format!("{program} --config {}", file.display());
    say!(
        "\nThe broker is running against a simulated Indeed. Nothing leaves this machine.\n\nConnected employers:"
    );
    for employer in employers.iter() {
        say!("  {}  {}", employer.id, employer.name);
    }
    say!(
        "
Call as an employer, by header or by path:
  curl -s http://{proxy}/graphql -H 'Broker-Employer: {first}' -H 'Content-Type: application/json' -d '{{\"query\":\"{{ employer {{ name }} jobs {{ title }} }}\"}}'
  curl -s http://{proxy}/employers/{second}/ads/v1/campaigns

Call as an app with its own credentials:
  curl -s http://{proxy}/v2/api/appinfo -H 'Broker-App: service'

Connect a customer in your browser, as {customer}:
  {link}
  {command} connect --picker custom

Look inside:
  curl -s http://{metrics}/metrics
  {command} grants list
  {command} dashboard

Ctrl-C stops the demo and removes its store.",
        customer = sandbox.users[1].email,
        first = employers[0].id,
        second = employers[1].id,
    );
    Ok(())
}
