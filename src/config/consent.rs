//! `[consent]`: how customers reach the consent pages, and what they see there.

use url::Url;

use super::reader::Section;
use super::{Result, values};

#[derive(Debug)]
pub struct Consent {
    /// Without it, `localhost` and the consent listener's port.
    pub public_url: Option<Url>,
    pub return_urls: Vec<Url>,
}

impl Consent {
    pub(super) fn read(section: &mut Section<'_>) -> Result<Self> {
        Ok(Self {
            public_url: section.optional("public_url", values::safe_url)?,
            return_urls: section.list("return_urls", values::web_url)?.unwrap_or_default(),
        })
    }
}
