//! A listener's certificate, which can be replaced while it serves.

use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use crate::base::tls::{self, read_certificates};
use crate::config::TlsFiles;

#[derive(Debug)]
pub struct Certificate {
    /// The setting, such as `tls.proxy`.
    pub name: String,
    files: TlsFiles,
    current: ArcSwap<CertifiedKey>,
}

impl Certificate {
    pub fn load(listener: &str, files: &TlsFiles) -> Result<Arc<Self>, String> {
        let name = format!("tls.{listener}");
        let current = ArcSwap::from_pointee(read(files).map_err(|why| format!("{name} is unusable: {why}"))?);
        Ok(Arc::new(Self { name, files: files.clone(), current }))
    }

    /// Puts the files' content in force if the certificate is new. Returns whether it was.
    pub fn reload(&self) -> Result<bool, String> {
        let changed = read_certificates(&self.files.cert_file)? != self.current.load().cert;
        if changed {
            self.current.store(Arc::new(read(&self.files)?));
        }
        Ok(changed)
    }

    pub(super) fn acceptor(self: &Arc<Self>) -> TlsAcceptor {
        let mut config = tls::server().with_no_client_auth().with_cert_resolver(self.clone());
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Arc::new(config).into()
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current.load_full())
    }
}

fn read(files: &TlsFiles) -> Result<CertifiedKey, String> {
    let (chain, key_file) = (read_certificates(&files.cert_file)?, files.key_file.display());
    let pem = tls::read_pem(&files.key_file)?;
    let key = PrivateKeyDer::from_pem_slice(pem.as_bytes())
        .map_err(|_| format!("{key_file} holds no unencrypted PEM key"))?;
    CertifiedKey::from_der(chain, key, &tls::provider())
        .map_err(|error| format!("{key_file} is not the key of {}: {error}", files.cert_file.display()))
}
