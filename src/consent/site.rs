//! The consent listener's addresses, as customers' browsers see them.

use std::net::SocketAddr;

use crate::config::Settings;
use crate::model::Digest;

#[derive(Clone)]
pub struct Site {
    pub origin: String,
    /// The path in `public_url`, with no final slash.
    pub prefix: String,
}

pub enum Route<'a> {
    Connect(&'a str),
    Callback,
    Finish(Digest),
}

impl Site {
    pub fn new(settings: &Settings, address: Option<SocketAddr>) -> Option<Self> {
        if let Some(url) = &settings.consent.public_url {
            let prefix = url.path().trim_end_matches('/').to_owned();
            return Some(Self { origin: url.origin().ascii_serialization(), prefix });
        }
        let scheme = if settings.listen.consent.tls.is_some() { "https" } else { "http" };
        Some(Self { origin: format!("{scheme}://localhost:{}", address?.port()), prefix: String::new() })
    }

    pub fn is_secure(&self) -> bool {
        self.origin.starts_with("https:")
    }

    pub fn link_url(&self, id: &str) -> String {
        format!("{}{}/connect/{id}", self.origin, self.prefix)
    }

    pub fn redirect_url(&self) -> String {
        format!("{}{}/callback", self.origin, self.prefix)
    }

    pub fn finish_url(&self, flow: &Digest) -> String {
        format!("{}{}/finish/{}", self.origin, self.prefix, flow.as_str())
    }

    /// An ingress may pass the prefix on or strip it.
    pub fn route<'a>(&self, path: &'a str) -> Option<Route<'a>> {
        path.strip_prefix(&self.prefix).and_then(Route::parse).or_else(|| Route::parse(path))
    }
}

impl<'a> Route<'a> {
    fn parse(path: &'a str) -> Option<Self> {
        match path.strip_prefix('/')?.split_once('/') {
            Some(("connect", id)) => Some(Self::Connect(id)),
            Some(("finish", flow)) => flow.parse().ok().map(Self::Finish),
            _ => (path == "/callback").then_some(Self::Callback),
        }
    }

    pub fn methods(&self) -> &'static str {
        match self {
            Self::Connect(_) => "GET, HEAD",
            Self::Callback => "GET",
            Self::Finish(_) => "GET, POST",
        }
    }
}
