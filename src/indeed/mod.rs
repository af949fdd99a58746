//! The client for Indeed's OAuth endpoints: exchanges, and finding out whose a token is.

mod body;
mod exchange;
mod id_token;
mod identity;
pub mod reply;
pub mod scopes;
mod trust;

use std::time::Duration;

use url::Url;

use body::read_body;
pub use exchange::{Credentials, Proof};
pub use identity::{Identity, IdentityError};
pub use reply::{Issued, Refusal, RefusalKind, Reply, retry_after};
pub use trust::client_tls;

use crate::base::USER_AGENT;
use crate::config::{self, Egress, Settings};

pub struct Indeed {
    http: reqwest::Client,
    api_url: Url,
    auth_url: Url,
    timeout: Duration,
    /// For a token request, whose response may hold the only valid refresh token.
    response_timeout: Duration,
    max_reply: usize,
    keys: id_token::KeyCache,
}

impl Indeed {
    pub fn new(settings: &Settings, tls: &rustls::ClientConfig) -> config::Result<Self> {
        Ok(Self {
            http: http_client(tls, settings.egress.as_ref(), settings.timeouts.connect)?,
            api_url: settings.indeed.api_url.clone(),
            auth_url: settings.indeed.auth_url.clone(),
            timeout: settings.tokens.exchange_timeout,
            response_timeout: settings.tokens.response_timeout,
            max_reply: settings.limits.oauth_reply,
            keys: id_token::KeyCache::default(),
        })
    }
}

/// A client that follows no redirect, repeats no request, and uses no proxy but `egress`.
pub fn http_client(
    tls: &rustls::ClientConfig,
    egress: Option<&Egress>,
    connect_timeout: Duration,
) -> config::Result<reqwest::Client> {
    let mut builder = reqwest::Client::builder()
        .tls_backend_preconfigured(tls.clone())
        // One request to a connection, so that a hung exchange holds up no other.
        .http1_only()
        // A gateway's sloppy header must not cost the refresh token behind it.
        .http1_allow_obsolete_multiline_headers_in_responses(true)
        .http1_allow_spaces_after_header_name_in_responses(true)
        .http1_ignore_invalid_headers_in_responses(true)
        .http1_max_headers(1000)
        // Well below any server's own limit: a request that crosses a close has an unknown result.
        .pool_idle_timeout(Duration::from_secs(2))
        .connect_timeout(connect_timeout)
        .redirect(reqwest::redirect::Policy::none())
        .retry(reqwest::retry::never())
        .user_agent(USER_AGENT)
        .no_proxy();
    if let Some(egress) = egress {
        let proxy = reqwest::Proxy::https(egress.url.expose());
        let proxy = proxy.map_err(|_| config::Error("HTTPS_PROXY is not a usable URL".into()))?;
        builder = builder.proxy(proxy.no_proxy(reqwest::NoProxy::from_string(&egress.no_proxy)));
    }
    builder.build().map_err(|error| config::Error(format!("cannot set up the HTTP client: {error}")))
}

fn endpoint(origin: &Url, path: &str) -> Url {
    let mut url = origin.clone();
    url.set_path(path);
    url
}

/// What went wrong with a request, by its root cause and the host, without the URL.
pub fn describe(error: &reqwest::Error) -> String {
    let host = error.url().map(|url| url.authority()).unwrap_or("the server");
    let first: &dyn std::error::Error = error;
    let root = std::iter::successors(Some(first), |error| error.source()).skip(1).last();
    match (root.map(ToString::to_string).unwrap_or_default(), error.is_connect()) {
        (cause, true) => format!("cannot connect to {host}: {cause}"),
        _ if error.is_timeout() => format!("{host} did not answer in time"),
        (cause, false) => format!("the connection to {host} failed: {cause}"),
    }
}
