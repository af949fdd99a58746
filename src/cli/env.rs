//! `env`: the variables that send an unmodified program through the forward proxy.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::client::Endpoint;
use super::table::print_json;
use crate::base::text::printable;
use crate::base::{INDEED_HOSTS, files, tls};
use crate::config::{self, Env, Settings};
use crate::web::ca;

/// What curl, Python, Node and Go read their roots from. All but Node's replace the machine's own.
const ROOT_VARIABLES: [&str; 4] =
    ["SSL_CERT_FILE", "CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "NODE_EXTRA_CA_CERTS"];

/// Print the variables that send an unmodified program through the broker, as its HTTPS_PROXY
#[derive(clap::Args)]
#[command(after_help = "Examples:
  eval \"$(indeed-broker env)\"
  eval \"$(indeed-broker env --no-proxy api.example.com --dir /shared/indeed-broker)\"

It needs forward_proxy.enabled. The variables suit curl, Python, Node and Go.")]
pub struct Args {
    /// Another host that the program calls, which must not go through the broker; may be repeated
    #[arg(long, value_name = "HOST", value_delimiter = ',')]
    no_proxy: Vec<String>,
    /// Write the file of root certificates to this folder, for a program that cannot read state_dir
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args, settings: &Settings) -> anyhow::Result<()> {
    let variables = variables(settings, &Env::of_process(), &args.no_proxy, args.dir.as_deref())?;
    if args.json {
        return print_json(&variables);
    }
    for (name, value) in variables {
        say!("export {name}='{}'", value.replace('\'', r"'\''"));
    }
    Ok(())
}

/// Also writes the file of roots that the variables name.
pub fn variables(
    settings: &Settings,
    env: &Env,
    no_proxy: &[String],
    dir: Option<&Path>,
) -> anyhow::Result<BTreeMap<&'static str, String>> {
    let forward_proxy = settings.forward_proxy.as_ref().ok_or_else(|| {
        config::Error(
            "the forward proxy is off. Set forward_proxy.enabled = true, and restart the broker".into(),
        )
    })?;
    let proxy = Endpoint::find(settings, &settings.listen.proxy, |addresses| addresses.proxy)?.url;
    ca::create_if_missing(forward_proxy).map_err(config::Error)?;
    if dir.is_none() {
        files::create_private_dir(&settings.state_dir)?;
    }
    let bundle = std::path::absolute(dir.unwrap_or(&settings.state_dir).join("forward-proxy-roots.pem"))?;
    files::replace_public(&bundle, &roots(&forward_proxy.ca.cert_file, env)?)
        .with_context(|| format!("cannot write {}. Name a writable folder with --dir", bundle.display()))?;
    let bundle =
        bundle.into_os_string().into_string().map_err(|_| anyhow!("the folder's name is not UTF-8"))?;

    let direct = direct_hosts(env, no_proxy);
    let mut variables = BTreeMap::from(ROOT_VARIABLES.map(|name| (name, bundle.clone())));
    variables.extend([("HTTPS_PROXY", proxy.clone()), ("https_proxy", proxy)]);
    variables.extend([("NO_PROXY", direct.clone()), ("no_proxy", direct)]);
    variables.insert("NODE_USE_ENV_PROXY", "1".into());
    Ok(variables)
}

/// The broker's CA beside all that the program trusts now, so that its other hosts keep working.
fn roots(ca_file: &Path, env: &Env) -> anyhow::Result<String> {
    let mut roots = tls::read_certificates(ca_file).map_err(config::Error)?;
    roots.extend(tls::machine_roots());
    let named = ROOT_VARIABLES.iter().filter_map(|name| env.get(name));
    roots.extend(named.filter_map(|path| tls::read_certificates(Path::new(path)).ok()).flatten());
    let pem = |der: &[u8]| {
        let lines: Vec<String> = der.chunks(48).map(|line| STANDARD.encode(line)).collect();
        format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", lines.join("\n"))
    };
    Ok(roots.iter().map(|root| pem(root)).collect::<BTreeSet<_>>().into_iter().collect())
}

/// Loopback, the hosts that `NO_PROXY` has now, and `more`, without any entry that would take in Indeed.
fn direct_hosts(env: &Env, more: &[String]) -> String {
    let current = ["NO_PROXY", "no_proxy"]
        .into_iter()
        .filter_map(|name| env.get(name))
        .flat_map(|list| list.split(','));
    let mut hosts = vec!["localhost", "127.0.0.1", "::1"];
    for entry in current.chain(more.iter().map(String::as_str)).map(str::trim) {
        let suffix = entry.trim_start_matches('*').trim_end_matches(":443").to_ascii_lowercase();
        if entry.is_empty() || hosts.contains(&entry) {
            continue;
        } else if INDEED_HOSTS.iter().any(|host| host.ends_with(&suffix) || suffix == format!(".{host}")) {
            note!(
                "NO_PROXY leaves out \"{}\", with which calls to Indeed would bypass the broker.",
                printable(entry, 80)
            );
        } else {
            hosts.push(entry);
        }
    }
    hosts.join(",")
}
