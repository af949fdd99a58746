//! The one choice of TLS cryptography, and reading PEM files as people save them.

use std::path::Path;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ConfigBuilder, ServerConfig, WantsVerifier};

use super::{files, text};

const SUITES: &str = "the built-in provider supports TLS 1.2 and 1.3";

pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

pub fn client() -> ConfigBuilder<ClientConfig, WantsVerifier> {
    ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().expect(SUITES)
}

pub fn server() -> ConfigBuilder<ServerConfig, WantsVerifier> {
    ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().expect(SUITES)
}

/// A PEM file's text, without stray spaces.
pub fn read_pem(path: &Path) -> Result<String, String> {
    Ok(files::read_text(path)?.lines().map(text::trim).collect::<Vec<_>>().join("\n"))
}

/// The certificates in a PEM file. There is at least one.
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let certificates: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes()).collect();
    certificates
        .ok()
        .filter(|all| !all.is_empty())
        .ok_or_else(|| format!("{} holds no PEM certificate", path.display()))
}

pub fn read_private_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_slice(read_pem(path)?.as_bytes())
        .map_err(|_| format!("{} holds no unencrypted PEM key", path.display()))
}

/// The machine's roots, which `SSL_CERT_FILE` and `SSL_CERT_DIR` can replace.
pub fn machine_roots() -> Vec<CertificateDer<'static>> {
    rustls_native_certs::load_native_certs().certs
}
