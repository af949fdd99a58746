//! What `store.url` means: where to connect, as whom, and under which protection.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use tokio_postgres::Config;
use tokio_postgres::config::ChannelBinding;

use super::parameters::Parameters;
use super::tls::{Mode, Tls};
use super::{password, url};
use crate::base::Secret;
use crate::config::Env;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// libpq's 0 means "for ever", which would keep a replica from trying again.
const MAX_CONNECT_SECONDS: u64 = 60;

pub struct Target {
    pub(super) hosts: Vec<Host>,
    /// The position of the host that was last the primary, which is tried first.
    pub(super) last_primary: AtomicUsize,
    pub(super) config: Config,
    pub(super) tls: Tls,
    pub(super) connect_timeout: Duration,
    passwords: Vec<Secret>,
    password_file: PathBuf,
    pub warnings: Vec<String>,
}

pub(super) struct Host {
    /// A name, an IP address, or the folder of a Unix socket.
    pub name: String,
    /// `hostaddr`, which spares the name its lookup.
    pub address: Option<IpAddr>,
    pub port: u16,
}

impl Target {
    /// A complaint goes after the words "store.url".
    pub fn parse(url: &Secret, env: &Env) -> Result<Self, String> {
        let mut parameters = Parameters::new(url::split(url.expose())?, env)?;
        let home = env.get("HOME").map(PathBuf::from).or_else(dirs::home_dir).unwrap_or_default();
        let bindings = [
            ("disable", ChannelBinding::Disable),
            ("prefer", ChannelBinding::Prefer),
            ("require", ChannelBinding::Require),
        ];
        let mut config = Config::new();
        config.channel_binding(
            parameters.one_of("channel_binding", &bindings)?.unwrap_or(ChannelBinding::Prefer),
        );
        config.user(parameters.take("user").or_else(|| whoami::username().ok()).ok_or("names no user")?);
        let fallback_name =
            parameters.take("fallback_application_name").unwrap_or_else(|| "indeed-broker".into());
        config.application_name(parameters.take("application_name").unwrap_or(fallback_name));
        if let Some(name) = parameters.take("dbname") {
            config.dbname(name);
        }
        if let Some(options) = parameters.take("options") {
            config.options(options);
        }
        parameters.one_of("gssencmode", &[("disable", ()), ("prefer", ())])?;
        if parameters
            .take("target_session_attrs")
            .is_some_and(|kind| !["any", "read-write", "primary"].contains(&&*kind))
        {
            parameters
                .warnings
                .push("store.url has target_session_attrs, but the broker always needs the primary".into());
        }
        Ok(Self {
            hosts: hosts(&mut parameters)?,
            last_primary: AtomicUsize::new(0),
            config,
            tls: Tls::read(&mut parameters, &home)?,
            connect_timeout: connect_timeout(&mut parameters),
            passwords: ["password", "password_with_spaces"]
                .iter()
                .filter_map(|name| parameters.take(name))
                .map(Secret::new)
                .collect(),
            password_file: parameters.take("passfile").map_or_else(|| home.join(".pgpass"), PathBuf::from),
            warnings: parameters.finish()?,
        })
    }

    /// Reads the certificate files, as a connection would.
    pub fn check_files(&self) -> Result<(), String> {
        let uses_tls =
            self.tls.mode != Mode::Disable && self.hosts.iter().any(|host| !host.name.starts_with('/'));
        if uses_tls { self.tls.configure("").map(drop) } else { Ok(()) }
    }

    /// Whether the URL chooses the schema itself.
    pub fn sets_search_path(&self) -> bool {
        self.config.get_options().is_some_and(|options| options.replace('-', "_").contains("search_path"))
    }

    /// The passwords to try, in order. `None` stands for no password.
    pub(super) fn passwords_for(&self, host: &Host) -> Vec<Option<Secret>> {
        if !self.passwords.is_empty() {
            return self.passwords.iter().cloned().map(Some).collect();
        }
        let (user, port) = (self.config.get_user().unwrap_or_default(), host.port.to_string());
        let find = |name| {
            password::from_file(
                &self.password_file,
                [name, &port, self.config.get_dbname().unwrap_or(user), user],
            )
        };
        vec![find(&host.name).or_else(|| host.name.starts_with('/').then(|| find("localhost")).flatten())]
    }
}

fn hosts(parameters: &mut Parameters) -> Result<Vec<Host>, String> {
    let mut list =
        |name| parameters.take(name).map_or(Vec::new(), |text| text.split(',').map(String::from).collect());
    let (names, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
    let count = names.len().max(addresses.len()).max(1);
    if [&names, &addresses].iter().any(|list| ![0, count].contains(&list.len()))
        || ![0, 1, count].contains(&ports.len())
    {
        return Err("has lists of host, hostaddr and port that differ in length".into());
    }
    let host = |position: usize| {
        let item = |list: &[String]| {
            list.get(position.min(list.len().saturating_sub(1))).filter(|item| !item.is_empty()).cloned()
        };
        let port = item(&ports).map_or(Some(5432), |text| text.trim().parse().ok().filter(|port| *port > 0));
        let port = port.ok_or("has an invalid port")?;
        let address =
            item(&addresses).map(|text| text.parse()).transpose().map_err(|_| "has an invalid hostaddr")?;
        Ok(Host {
            name: item(&names).or(item(&addresses)).unwrap_or_else(|| default_host(port)),
            address,
            port,
        })
    };
    (0..count).map(host).collect()
}

fn default_host(port: u16) -> String {
    let has_socket = |folder: &&str| Path::new(folder).join(format!(".s.PGSQL.{port}")).exists();
    ["/var/run/postgresql", "/private/tmp", "/tmp"].into_iter().find(has_socket).unwrap_or("localhost").into()
}

fn connect_timeout(parameters: &mut Parameters) -> Duration {
    match parameters.take("connect_timeout").map(|text| text.trim().parse::<i64>()) {
        None => CONNECT_TIMEOUT,
        Some(Ok(..=0)) => Duration::from_secs(MAX_CONNECT_SECONDS),
        Some(Ok(seconds)) => Duration::from_secs(seconds.unsigned_abs().clamp(2, MAX_CONNECT_SECONDS)),
        Some(Err(_)) => {
            let warning =
                "store.url has a connect_timeout that is not whole seconds, which the broker ignores";
            parameters.warnings.push(warning.into());
            CONNECT_TIMEOUT
        }
    }
}
