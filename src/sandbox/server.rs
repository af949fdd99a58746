//! Starts a sandbox inside this process, and gives its owner the means to use it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use axum::Router;
use axum::routing::post;
use serde::Serialize;
use tokio::net::TcpListener;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::directory::User;
use super::ledger::Consent;
use super::listen::Site;
use super::samples::{self, SampleClients};
use super::schema::Schema;
use super::switches::Switches;
use super::world::World;
use super::{api, authorize, control, identity, paths, tls, token};

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

#[derive(Debug, clap::Args)]
#[command(about = None, long_about = None)]
#[group(id = "sandbox_options")]
pub(crate) struct Options {
    /// The address that api_url and auth_url listen on. The control API stays on 127.0.0.1
    #[arg(long, value_name = "IP", default_value_t = LOOPBACK)]
    bind: IpAddr,
    /// The name that clients reach the sandbox by; it goes into the URLs and the certificate
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
    /// The port for tokens and APIs; 0 picks a free one
    #[arg(long, value_name = "PORT", default_value_t = 7490)]
    api_port: u16,
    /// The port for sign-in, userinfo and keys; 0 picks a free one
    #[arg(long, value_name = "PORT", default_value_t = 7491)]
    auth_port: u16,
    /// The port for the control API; 0 picks a free one
    #[arg(long, value_name = "PORT", default_value_t = 7492)]
    control_port: u16,
    /// Serve both origins without TLS (loopback only)
    #[arg(long)]
    plain: bool,
    /// Serve auth_url without TLS, so that a browser opens it with no warning (loopback only)
    #[arg(long)]
    plain_auth: bool,
    /// Offer no HTTP/2
    #[arg(long)]
    http1_only: bool,
    #[command(flatten)]
    behaviour: Behaviour,
}

/// How the sandbox answers, wherever it listens.
#[derive(Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub(crate) struct Behaviour {
    /// Validate and introspect GraphQL against this SDL file in place of the built-in schema
    #[arg(long, value_name = "FILE")]
    schema: Option<PathBuf>,
    #[command(flatten)]
    switches: Switches,
}

impl Options {
    /// On loopback, with the APIs on TLS and screens that a browser opens with no warning.
    pub(crate) fn on_free_ports(behaviour: Behaviour) -> Self {
        Self {
            bind: LOOPBACK,
            host: None,
            api_port: 0,
            auth_port: 0,
            control_port: 0,
            plain: false,
            plain_auth: true,
            http1_only: false,
            behaviour,
        }
    }
}

/// A running sandbox. Dropping it closes its listeners and connections.
#[derive(Serialize)]
pub(crate) struct Sandbox {
    pub(crate) api_url: String,
    pub(crate) auth_url: String,
    pub(crate) control_url: String,
    pub(crate) ca_file: PathBuf,
    /// The sample clients and users, as they were at the start.
    pub(crate) clients: SampleClients,
    pub(crate) users: Vec<User>,
    #[serde(skip)]
    world: Arc<World>,
    #[serde(skip)]
    _stop: DropGuard,
}

impl Sandbox {
    /// Starts serving on the current runtime, and writes the CA's certificate into `dir`.
    pub(crate) async fn start(dir: &Path, options: Options) -> anyhow::Result<Self> {
        let (api_tls, auth_tls) = (!options.plain, !options.plain && !options.plain_auth);
        ensure!(
            auth_tls || options.bind.is_loopback(),
            "--plain and --plain-auth need a loopback address in --bind"
        );
        let address = if options.bind.is_unspecified() { LOOPBACK } else { options.bind };
        let host = options.host.unwrap_or_else(|| address.to_string());

        let Behaviour { schema, switches } = options.behaviour;
        let schema = match &schema {
            Some(file) => Some(
                Schema::load(file)
                    .await
                    .with_context(|| format!("cannot use --schema {}", file.display()))?,
            ),
            None => None,
        };

        let api = bind(options.bind, options.api_port, "--api-port").await?;
        let auth = bind(options.bind, options.auth_port, "--auth-port").await?;
        let control = bind(LOOPBACK, options.control_port, "--control-port").await?;
        let (api_url, auth_url) = (origin(api_tls, &host, &api)?, origin(auth_tls, &host, &auth)?);
        let control_url = origin(false, "127.0.0.1", &control)?;

        let (acceptor, ca_pem) =
            tls::generate(&host, options.http1_only).context("cannot make a certificate")?;
        let ca_file = std::path::absolute(dir.join("sandbox-ca.pem"))?;
        std::fs::create_dir_all(dir)
            .and_then(|()| std::fs::write(&ca_file, ca_pem))
            .with_context(|| format!("cannot write {}", ca_file.display()))?;

        let id_token = switches.id_token;
        let world = Arc::new(World::new(api_url.clone(), auth_url.clone(), switches, schema));
        world.keys.prepare(id_token).await.context("cannot make a signing key")?;
        let (clients, users) = (samples::clients(), samples::users());
        for client in [&clients.confidential, &clients.public, &clients.client_credentials] {
            world.state().put_client(client.clone()).map_err(|why| anyhow!(why))?;
        }
        users.iter().for_each(|user| world.state().directory.put_user(user.clone()));

        let stop = CancellationToken::new();
        let site = |routes: Router<Arc<World>>, tls: bool| Site {
            world: world.clone(),
            router: routes.with_state(world.clone()),
            tls: tls.then(|| acceptor.clone()),
            http1_only: options.http1_only,
            count_connections: false,
        };
        let api_routes = Router::new().route(paths::TOKEN, post(token::handle)).fallback(api::handle);
        Site { count_connections: true, ..site(api_routes, api_tls) }.spawn(api, stop.clone());
        site(identity::routes().merge(authorize::routes()), auth_tls).spawn(auth, stop.clone());
        Site { http1_only: true, ..site(control::routes(), false) }.spawn(control, stop.clone());

        Ok(Self { api_url, auth_url, control_url, ca_file, clients, users, world, _stop: stop.drop_guard() })
    }

    /// A refresh token for a new grant.
    pub(crate) fn mint_refresh_token(
        &self,
        client_id: &str,
        sub: &str,
        scopes: Vec<String>,
    ) -> anyhow::Result<String> {
        let consent = Consent { client: client_id.into(), user: sub.into(), scopes };
        let minted = self.world.state().mint(consent, self.world.clock.now_ms());
        minted.map(|(_, token)| token).map_err(|why| anyhow!(why))
    }

    pub(crate) fn register_redirect_url(&self, client_id: &str, url: &str) -> anyhow::Result<()> {
        self.world.state().add_redirect_url(client_id, url).map_err(|why| anyhow!(why))
    }
}

async fn bind(ip: IpAddr, port: u16, flag: &str) -> anyhow::Result<TcpListener> {
    let address = SocketAddr::new(ip, port);
    let advice =
        || format!("cannot listen on {address} (choose another port with {flag}; 0 picks a free one)");
    TcpListener::bind(address).await.with_context(advice)
}

fn origin(tls: bool, host: &str, listener: &TcpListener) -> anyhow::Result<String> {
    let scheme = if tls { "https" } else { "http" };
    let bracketed = if host.contains(':') { format!("[{host}]") } else { host.to_owned() };
    let name = url::Host::parse(&bracketed).with_context(|| format!("--host {host:?} is not a host name"))?;
    Ok(format!("{scheme}://{name}:{}", listener.local_addr()?.port()))
}
