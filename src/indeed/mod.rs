//! The client for Indeed's OAuth endpoints: exchanges, and finding out whose a token is.

mod exchange;
mod id_token;
mod identity;
pub mod reply;
pub mod scopes;
mod trust;

use std::time::Duration;

use url::Url;

pub use exchange::{Credentials, Proof};
pub use identity::{Identity, IdentityError};
pub use reply::{Issued, Refusal, RefusalKind, Reply, retry_after};
pub use trust::client_tls;

use crate::base::{USER_AGENT, coding};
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

/// Reads and decodes up to `max` bytes of a response. What did arrive is returned beside any failure.
async fn read_body(response: reqwest::Response, max: usize) -> (Vec<u8>, Option<String>) {
    let codings = response.headers().get_all(http::header::CONTENT_ENCODING).iter();
    let codings = codings.map(|value| value.as_bytes()).collect::<Vec<_>>().join(&b',');
    let (body, failure) = read_encoded(response, max).await;
    match coding::decode_some(&body, &codings, max) {
        (decoded, _) if decoded.len() > max => (decoded, Some(too_large(max))),
        (decoded, true) => (decoded, failure),
        // A gateway may decode the body and leave the header.
        _ if body.trim_ascii().starts_with(b"{") && body.trim_ascii().ends_with(b"}") => (body, failure),
        (decoded, false) => {
            (decoded, failure.or_else(|| Some("its Content-Encoding cannot be decoded".into())))
        }
    }
}

fn too_large(max: usize) -> String {
    format!("the response is larger than limits.oauth_reply, {max} bytes")
}

async fn read_encoded(mut response: reqwest::Response, max: usize) -> (Vec<u8>, Option<String>) {
    let mut body = Vec::new();
    loop {
        match response.chunk().await {
            Ok(None) => return (body, None),
            Ok(Some(chunk)) => body.extend_from_slice(&chunk),
            Err(error) => return (body, Some(describe(&error))),
        }
        if body.len() > max {
            return (body, Some(too_large(max)));
        }
    }
}
