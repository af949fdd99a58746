//! Keeps web pages out. A browser can reach loopback, by a cross-site request or by DNS rebinding.

use std::net::{Ipv4Addr, Ipv6Addr};

use http::header::{HOST, ORIGIN};
use http::{HeaderMap, HeaderValue, Uri, Version};

use super::{Code, Problem};

/// The headers that tell where a request comes from and whom it was meant for.
#[derive(Default)]
pub struct Provenance<'a> {
    pub host: Option<&'a HeaderValue>,
    pub several_hosts: bool,
    pub origin: Option<&'a HeaderValue>,
    pub fetch_site: Option<&'a HeaderValue>,
}

impl<'a> Provenance<'a> {
    pub fn of(headers: &'a HeaderMap) -> Self {
        Self {
            host: headers.get(HOST),
            several_hosts: headers.get_all(HOST).iter().nth(1).is_some(),
            origin: headers.get(ORIGIN),
            fetch_site: headers.get("sec-fetch-site"),
        }
    }

    pub fn check(&self, uri: &Uri, version: Version, allowed_hosts: &[String]) -> Result<(), Problem> {
        let (header, target) =
            (self.host.map(|host| host.to_str().unwrap_or("?")), uri.authority().map(|a| a.as_str()));
        let named = target.or(header);
        if self.several_hosts || (named.is_none() && version != Version::HTTP_10) {
            return Err(Problem::new(Code::InvalidRequest, "Send exactly one Host header."));
        }
        if !header.into_iter().chain(target).all(|host| is_ours(host, allowed_hosts)) {
            let detail = "The request names another host. Call localhost or an IP address, or add the name to \
                          listen.allowed_hosts.";
            return Err(Problem::new(Code::Forbidden, detail));
        }
        let same_origin = |origin: &HeaderValue| {
            let authority =
                origin.to_str().ok().and_then(|origin| origin.split_once("://")).map(|(_, rest)| rest);
            authority.zip(named).is_some_and(|(theirs, ours)| theirs.eq_ignore_ascii_case(ours))
        };
        let own_site = self.fetch_site.is_none_or(|site| site == "none" || site == "same-origin");
        if !own_site || !self.origin.is_none_or(same_origin) {
            return Err(Problem::new(
                Code::Forbidden,
                "Web pages may not call the broker. Call it from a server.",
            ));
        }
        Ok(())
    }

    /// `0.0.0.0`, `[::]` and `[::ffff:7f00:1]` reach loopback too, but a browser does not know that, and sends
    /// them a page's GET with neither `Origin` nor `Sec-Fetch-Site`.
    pub fn refuse_loopback_alias(&self) -> Result<(), Problem> {
        match self.host.map(HeaderValue::as_bytes) {
            Some([b'[', b':', b':', b'1', b']', ..]) => Ok(()),
            Some([b'0', b'.', ..] | [b'[', b':', b':', ..]) => {
                Err(Problem::new(Code::Forbidden, "Call the broker as localhost, 127.0.0.1 or [::1]."))
            }
            _ => Ok(()),
        }
    }
}

/// Any IP address will do: rebinding needs a name that the attacker controls.
fn is_ours(authority: &str, allowed: &[String]) -> bool {
    let host = match authority.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
        _ => authority,
    };
    host.eq_ignore_ascii_case("localhost")
        || host.parse::<Ipv4Addr>().is_ok()
        || host
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'))
            .is_some_and(|ip| ip.parse::<Ipv6Addr>().is_ok())
        || allowed.iter().any(|name| name.eq_ignore_ascii_case(host))
}

/// What follows `scheme`, such as `Bearer`, in an `Authorization` value.
pub fn credentials<'a>(authorization: &'a HeaderValue, scheme: &str) -> Option<&'a [u8]> {
    let (named, rest) = authorization.as_bytes().split_at_checked(scheme.len())?;
    (named.eq_ignore_ascii_case(scheme.as_bytes()) && rest.starts_with(b" ")).then(|| rest.trim_ascii())
}

/// Whether a `Content-Type` is `wanted`, whatever its parameters.
pub fn is_media_type(content_type: &HeaderValue, wanted: &str) -> bool {
    let essence = content_type.as_bytes().split(|byte| *byte == b';').next().unwrap_or_default();
    essence.trim_ascii().eq_ignore_ascii_case(wanted.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_localhost_and_listed_names_are_ours() {
        let allowed = ["broker.internal".to_owned()];
        for host in
            ["localhost", "LOCALHOST:7480", "127.0.0.1:1", "[::1]", "[::1]:7480", "Broker.Internal:80"]
        {
            assert!(is_ours(host, &allowed), "{host}");
        }
        for host in [
            "",
            "other.example",
            "localhost.other.example",
            "127.0.0.1.other.example",
            "localhost:1@other.example",
            "a@localhost",
        ] {
            assert!(!is_ours(host, &allowed), "{host}");
        }
    }
}
