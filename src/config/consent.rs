//! `[consent]`: how customers reach the consent pages, and what they see there.

use std::time::Duration;

use url::Url;

use super::reader::{Parsed, Section};
use super::{Result, values};

#[derive(Debug)]
pub struct Consent {
    /// Without it, `localhost` and the consent listener's port.
    pub public_url: Option<Url>,
    pub return_urls: Vec<Url>,
    pub product_name: Option<String>,
    pub link_lifetime: Duration,
    /// For requests about links that this replica does not know yet.
    pub lookups_per_second: usize,
}

impl Consent {
    pub(super) fn read(section: &mut Section<'_>) -> Result<Self> {
        Ok(Self {
            public_url: section.optional("public_url", public_url)?,
            return_urls: section.list("return_urls", return_url)?.unwrap_or_default(),
            product_name: section.optional("product_name", product_name)?,
            link_lifetime: section.duration("link_lifetime", "3d")?,
            lookups_per_second: section.count("lookups_per_second", 100, 1..=100_000)?,
        })
    }
}

fn public_url(text: &str) -> Parsed<Url> {
    let url = values::safe_url(text)?;
    let prefix = values::path_prefix(url.path())
        .map_err(|_| "may have only a plain path, such as https://example.com/indeed")?;
    if prefix.ends_with("/callback") {
        return Err("must not end in /callback, which the broker adds".into());
    }
    Ok(url)
}

fn return_url(text: &str) -> Parsed<Url> {
    let url = values::web_url(text)?;
    if url.query().is_some() || url.fragment().is_some() || text.contains('*') {
        return Err(
            "give an exact origin and path, with no wildcard; a link's return_to may add a query".into()
        );
    }
    Ok(url)
}

fn product_name(text: &str) -> Parsed<String> {
    let name = text.trim();
    if !(1..=80).contains(&name.chars().count()) || name.chars().any(char::is_control) {
        return Err("must be one line of 1 to 80 characters".into());
    }
    Ok(name.into())
}
