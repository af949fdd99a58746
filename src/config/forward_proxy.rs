//! `[forward_proxy]`: the proxy listener as the `HTTPS_PROXY` of programs whose hosts are constants.

use std::path::Path;

use super::reader::Section;
use super::{Result, TlsFiles};

#[derive(Debug)]
pub struct ForwardProxy {
    pub ca: TlsFiles,
    /// No CA is named, so the broker makes its own in `state_dir`.
    pub makes_ca: bool,
}

impl ForwardProxy {
    /// `None` while it is off.
    pub(super) fn read(section: &mut Section<'_>, state_dir: &Path) -> Result<Option<Self>> {
        let enabled = section.flag("enabled", false)?;
        let named = TlsFiles::read_pair(section, "ca_cert_file", "ca_key_file")?;
        let own = || TlsFiles {
            cert_file: state_dir.join("forward-proxy-ca.pem"),
            key_file: state_dir.join("forward-proxy-ca.key"),
        };
        Ok(enabled.then(|| Self { makes_ca: named.is_none(), ca: named.unwrap_or_else(own) }))
    }
}
