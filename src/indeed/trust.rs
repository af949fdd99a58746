//! Which certificates the broker trusts when it calls out.

use std::path::Path;

use rustls::{ClientConfig, RootCertStore};

use crate::base::tls::{self, read_certificates};
use crate::config::{Error, Result};

/// Trusts the machine's roots or, where it has none, Mozilla's as built in; and `ca_file` besides.
pub fn client_tls(ca_file: Option<&Path>) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(tls::machine_roots());
    if roots.is_empty() {
        roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
    }
    if let Some(path) = ca_file {
        let unusable = |why: String| Error(format!("indeed.ca_file is unusable: {why}"));
        for certificate in read_certificates(path).map_err(unusable)? {
            roots.add(certificate).map_err(|error| unusable(format!("{}: {error}", path.display())))?;
        }
    }
    Ok(tls::client().with_root_certificates(roots).with_no_client_auth())
}
