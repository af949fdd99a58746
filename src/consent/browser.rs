//! The cookie that ties a flow to the browser that began it.
//!
//! Each flow has a cookie of its own, so that two in one browser do not undo each other.

use http::header::{COOKIE, ORIGIN};
use http::{HeaderMap, HeaderValue};

use super::site::Site;
use crate::base::{Secret, random_text};
use crate::model::{Digest, FLOW_LIFETIME};

pub struct Browser(Secret);

impl Browser {
    pub fn generate() -> Self {
        Self(Secret::new(random_text()))
    }

    pub fn find(site: &Site, flow: &Digest, headers: &HeaderMap) -> Option<Self> {
        let prefix = format!("{}=", cookie_name(site, flow));
        // As bytes, since another application's cookie on this host may hold anything.
        let cookies = headers.get_all(COOKIE).iter().flat_map(|line| line.as_bytes().split(|b| *b == b';'));
        let value =
            cookies.map(<[u8]>::trim_ascii).find_map(|cookie| cookie.strip_prefix(prefix.as_bytes()))?;
        Some(Self(Secret::new(str::from_utf8(value).ok()?)))
    }

    pub fn digest(&self) -> Digest {
        Digest::of(self.0.expose())
    }

    /// `Lax`, because the way back from Indeed is a cross-site navigation. It lasts for both of a flow's steps.
    pub fn set_cookie(&self, site: &Site, flow: &Digest) -> Option<HeaderValue> {
        let cookie = format!(
            "{}={}; Path={}/; Max-Age={}; HttpOnly; SameSite=Lax{}",
            cookie_name(site, flow),
            self.0.expose(),
            site.prefix,
            2 * FLOW_LIFETIME.as_secs(),
            if site.is_secure() { "; Secure" } else { "" },
        );
        cookie.try_into().ok()
    }

    /// The picker's hidden field. It follows from the cookie, which no other site can read.
    pub fn form_token(&self) -> Secret {
        Secret::new(Digest::of(&format!("form/{}", self.0.expose())).as_str())
    }
}

/// The prefixes keep plain-http pages and, where the path allows it, sibling hosts from setting the cookie.
fn cookie_name(site: &Site, flow: &Digest) -> String {
    let guard = match (site.is_secure(), site.prefix.is_empty()) {
        (true, true) => "__Host-",
        (true, false) => "__Secure-",
        (false, _) => "",
    };
    format!("{guard}consent-{}", &flow.as_str()[..12])
}

/// Whether nothing says that a post came from another site. Under `no-referrer`, our own has `Origin: null`.
pub fn is_own_post(site: &Site, headers: &HeaderMap) -> bool {
    headers.get("sec-fetch-site").is_none_or(|from| from == "same-origin")
        && headers.get(ORIGIN).is_none_or(|origin| origin == "null" || *origin == site.origin)
}
