//! `dashboard`.

use http::Method;
use serde_json::json;
use url::Url;

use super::client::AdminClient;
use super::table::print_json;
use crate::admin::views::SignInView;
use crate::base::text::printable;
use crate::config::Settings;

/// Print a one-time link that signs a browser in to the dashboard
#[derive(clap::Args)]
#[command(after_help = "Examples:
  indeed-broker dashboard
  kubectl port-forward POD 9000:7481 &
  kubectl exec POD -c indeed-broker -- indeed-broker dashboard --url localhost:9000")]
pub struct Args {
    /// Where your browser reaches the admin listener, if it is forwarded: a port, HOST:PORT or a URL
    #[arg(long, value_name = "ADDRESS")]
    url: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: &Args, settings: &Settings) -> anyhow::Result<()> {
    let scheme = if settings.listen.admin.tls.is_some() { "https" } else { "http" };
    let forwarded = args.url.as_deref().map(|address| origin(address, scheme)).transpose()?;
    let admin = AdminClient::new(settings)?;
    let link: SignInView = admin.json(admin.request(Method::POST, "/v1/dashboard-links")).await?;
    let url = format!("{}{}", forwarded.as_ref().unwrap_or(&admin.endpoint.url), link.path);
    if args.json {
        return print_json(&json!({"url": url, "expires_at": link.expires_at}));
    }
    say!("{}", printable(&url, 2000));
    note!("The link works once, until {}.", printable(&link.expires_at, 40));
    Ok(())
}

fn origin(address: &str, scheme: &str) -> Result<String, super::Usage> {
    let full = match address.parse::<u16>() {
        Ok(port) => format!("{scheme}://localhost:{port}"),
        Err(_) if address.contains("://") => address.into(),
        Err(_) => format!("{scheme}://{address}"),
    };
    let is_origin =
        |url: &Url| matches!(url.scheme(), "http" | "https") && url.path() == "/" && url.query().is_none();
    let url = Url::parse(&full).ok().filter(is_origin);
    url.map(|url| url.origin().ascii_serialization()).ok_or_else(|| {
        super::Usage("--url must be a port, HOST:PORT, or an http or https URL with no path".into())
    })
}
