//! libpq's TLS parameters. The files that they name are read for each new connection, so a change takes effect.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, SupportedProtocolVersion};

use super::parameters::{Parameters, is_off};
use super::verify::{Trust, Verifier};
use crate::base::tls;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd)]
pub enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const MODES: [(&str, Mode); 6] = [
    ("disable", Mode::Disable),
    ("allow", Mode::Allow),
    ("prefer", Mode::Prefer),
    ("require", Mode::Require),
    ("verify-ca", Mode::VerifyCa),
    ("verify-full", Mode::VerifyFull),
];
const VERSIONS: [(&str, u8); 4] = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];

#[derive(Clone)]
pub struct Tls {
    pub mode: Mode,
    system_roots: bool,
    roots: Pem,
    revocations: Pem,
    certificate: Pem,
    key: Pem,
    versions: Vec<&'static SupportedProtocolVersion>,
    sends_name: bool,
}

/// A file that a parameter names, or else libpq's default one, which may be missing.
#[derive(Clone)]
struct Pem {
    parameter: &'static str,
    /// A path, or the PEM text itself.
    given: Option<String>,
    default: PathBuf,
}

impl Pem {
    fn read<T: PemObject>(&self) -> Result<Vec<T>, String> {
        let name = self.parameter;
        let text = match self.given.as_deref() {
            Some(text) if text.trim_start().starts_with("-----BEGIN") => Ok(text.to_owned()),
            Some(path) if Path::new(path).exists() => tls::read_pem(Path::new(path)),
            // A URL library writes a space as `+`.
            Some(path) => tls::read_pem(Path::new(&path.replace('+', " "))),
            None if self.default.exists() => tls::read_pem(&self.default),
            None => return Ok(Vec::new()),
        };
        let text = text.map_err(|_| format!("{name} names a file that is missing or cannot be read"))?;
        let found = T::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>().ok();
        found
            .filter(|found| !found.is_empty())
            .ok_or_else(|| format!("{name} names a file that is not the right kind of PEM, or is encrypted"))
    }
}

impl Tls {
    pub fn read(parameters: &mut Parameters, home: &Path) -> Result<Self, String> {
        let mut pem = |parameter, default: &str| Pem {
            parameter,
            given: parameters.take(parameter),
            default: home.join(".postgresql").join(default),
        };
        let (roots, revocations) = (pem("sslrootcert", "root.crt"), pem("sslcrl", "root.crl"));
        let (certificate, key) = (pem("sslcert", "postgresql.crt"), pem("sslkey", "postgresql.key"));
        let system_roots = roots.given.as_deref() == Some("system");
        let mode = parameters.one_of("sslmode", &MODES)?.unwrap_or(if system_roots {
            Mode::VerifyFull
        } else {
            Mode::Prefer
        });
        if system_roots && mode != Mode::VerifyFull {
            return Err("has sslrootcert=system, which needs sslmode=verify-full".into());
        }
        let min = parameters.one_of("ssl_min_protocol_version", &VERSIONS)?.unwrap_or(2);
        let max = parameters.one_of("ssl_max_protocol_version", &VERSIONS)?.unwrap_or(3);
        let allowed = [(3, &TLS13), (2, &TLS12)].into_iter().filter(|(minor, _)| (min..=max).contains(minor));
        let versions: Vec<_> = allowed.map(|(_, version)| version).collect();
        if versions.is_empty() {
            return Err("allows neither TLS 1.2 nor TLS 1.3".into());
        }
        let sends_name = !parameters.take("sslsni").is_some_and(|value| is_off(&value));
        parameters.one_of("sslcertmode", &[("allow", ())])?;
        Ok(Self { mode, system_roots, roots, revocations, certificate, key, versions, sends_name })
    }

    /// For one connection to `host`. It blocks while it reads the files.
    pub fn configure(&self, host: &str) -> Result<(ClientConfig, Arc<Verifier>), String> {
        let verifier =
            Arc::new(Verifier::new(self.trust()?, (self.mode == Mode::VerifyFull).then_some(host))?);
        let builder =
            ClientConfig::builder_with_provider(tls::provider()).with_protocol_versions(&self.versions);
        let builder = builder
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone());
        let mut config = match self.identity()? {
            Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))),
            None => builder.with_no_client_auth(),
        };
        config.enable_sni = self.sends_name;
        Ok((config, verifier))
    }

    /// As in libpq, a file of roots is checked against in every mode, and then is all that is trusted.
    fn trust(&self) -> Result<Option<Trust>, String> {
        let roots: Vec<CertificateDer<'_>> =
            if self.system_roots { Vec::new() } else { self.roots.read()? };
        let revocations: Vec<CertificateRevocationListDer<'_>> = self.revocations.read()?;
        match self.mode {
            _ if !roots.is_empty() => Ok(Some(Trust { roots, revocations, or_public_roots: false })),
            Mode::VerifyFull => Ok(Some(Trust {
                roots: tls::machine_roots(),
                revocations,
                or_public_roots: !self.system_roots,
            })),
            Mode::VerifyCa => {
                Err("sslmode=verify-ca needs sslrootcert: anyone can get a certificate from a public CA"
                    .into())
            }
            _ if self.revocations.given.is_some() => Err("sslcrl needs sslrootcert".into()),
            _ => Ok(None),
        }
    }

    fn identity(&self) -> Result<Option<CertifiedKey>, String> {
        let chain: Vec<CertificateDer<'_>> = self.certificate.read()?;
        if chain.is_empty() {
            return Ok(None);
        }
        let key: PrivateKeyDer<'_> = self.key.read()?.pop().ok_or("sslcert needs sslkey")?;
        let key = tls::provider()
            .key_provider
            .load_private_key(key)
            .map_err(|error| format!("sslkey is unusable: {error}"))?;
        Ok(Some(CertifiedKey::new(chain, key)))
    }
}
