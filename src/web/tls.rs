//! A certificate that the broker presents, which can be replaced while it serves.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustls::pki_types::CertificateDer;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use super::ca;
use crate::base::Moment;
use crate::base::tls::{self, read_certificates};
use crate::config::TlsFiles;

#[derive(Debug)]
pub struct Certificate {
    /// The setting, such as `tls.proxy`.
    pub name: String,
    files: TlsFiles,
    role: Role,
    current: ArcSwap<Loaded>,
}

/// What the files are.
#[derive(Clone, Copy, Debug)]
enum Role {
    Own,
    /// The CA under which the broker issues its certificate for Indeed's hosts.
    Issuer,
}

#[derive(Debug)]
struct Loaded {
    key: Arc<CertifiedKey>,
    /// What the certificate file held.
    source: Vec<CertificateDer<'static>>,
    renew_at: Moment,
}

impl Certificate {
    pub fn load(listener: &str, files: &TlsFiles) -> Result<Arc<Self>, String> {
        Self::new(format!("tls.{listener}"), files, Role::Own)
    }

    pub fn for_indeed(ca: &TlsFiles) -> Result<Arc<Self>, String> {
        Self::new("forward_proxy.ca_cert_file".into(), ca, Role::Issuer)
    }

    fn new(name: String, files: &TlsFiles, role: Role) -> Result<Arc<Self>, String> {
        let loaded = read(files, role).map_err(|why| format!("{name} is unusable: {why}"))?;
        Ok(Arc::new(Self { name, files: files.clone(), role, current: ArcSwap::from_pointee(loaded) }))
    }

    /// Puts the files' content in force if the certificate is new or due for renewal. Returns whether it did.
    pub fn reload(&self) -> Result<bool, String> {
        let current = self.current.load();
        let due = read_certificates(&self.files.cert_file)? != current.source
            || current.renew_at.has_passed(Moment::now());
        if due {
            self.current.store(Arc::new(read(&self.files, self.role)?));
        }
        Ok(due)
    }

    pub fn acceptor(self: &Arc<Self>) -> TlsAcceptor {
        let mut config = tls::server().with_no_client_auth().with_cert_resolver(self.clone());
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Arc::new(config).into()
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current.load().key.clone())
    }
}

fn read(files: &TlsFiles, role: Role) -> Result<Loaded, String> {
    let (source, key) = (read_certificates(&files.cert_file)?, tls::read_private_key(&files.key_file)?);
    let own = CertifiedKey::from_der(source.clone(), key.clone_key(), &tls::provider()).map_err(|error| {
        format!("{} is not the key of {}: {error}", files.key_file.display(), files.cert_file.display())
    })?;
    let (key, renew_in) = match role {
        Role::Own => (own, Duration::MAX),
        Role::Issuer => {
            let issued =
                ca::issue(&source, &key).map_err(|why| format!("{} {why}", files.cert_file.display()))?;
            (issued, ca::RENEW_AFTER)
        }
    };
    Ok(Loaded { key: Arc::new(key), source, renew_at: Moment::now().plus(renew_in) })
}
