//! Checks the server's certificate as libpq does.
//!
//! The web's rules refuse three things that PostgreSQL's own manual makes: a self-signed certificate that is marked as
//! a CA, one of X.509 version 1, and a host name that is only in the common name.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, ServerName, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_parser::prelude::{ASN1Time, GeneralName, X509Certificate, X509Version};

use crate::base::tls;

pub struct Trust {
    pub roots: Vec<CertificateDer<'static>>,
    pub revocations: Vec<CertificateRevocationListDer<'static>>,
    /// Also trust Mozilla's roots, which are built in.
    pub or_public_roots: bool,
}

#[derive(Debug)]
pub struct Verifier {
    /// Absent if the certificate is not checked at all.
    chain: Option<Arc<WebPkiServerVerifier>>,
    roots: Vec<CertificateDer<'static>>,
    has_revocations: bool,
    host: Option<String>,
    algorithms: WebPkiSupportedAlgorithms,
    used: AtomicBool,
}

impl Verifier {
    /// With `host`, the certificate must also be for that name.
    pub fn new(trust: Option<Trust>, host: Option<&str>) -> Result<Self, String> {
        let has_revocations = trust.as_ref().is_some_and(|trust| !trust.revocations.is_empty());
        let (mut chain, mut roots) = (None, Vec::new());
        if let Some(trust) = trust {
            let mut store = RootCertStore::empty();
            store.add_parsable_certificates(trust.roots.iter().cloned());
            if trust.or_public_roots || trust.roots.is_empty() {
                store.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
            }
            roots = trust.roots;
            let builder = WebPkiServerVerifier::builder_with_provider(store.into(), tls::provider());
            let built = builder.with_crls(trust.revocations).enforce_revocation_expiration().build();
            chain = Some(built.map_err(|error| format!("sslrootcert or sslcrl is unusable: {error}"))?);
        }
        let algorithms = tls::provider().signature_verification_algorithms;
        Ok(Self {
            chain,
            roots,
            has_revocations,
            host: host.map(str::to_ascii_lowercase),
            algorithms,
            used: false.into(),
        })
    }

    /// Whether the server showed a certificate.
    pub fn was_used(&self) -> bool {
        self.used.load(Ordering::Relaxed)
    }

    pub fn checks_chain(&self) -> bool {
        self.chain.is_some()
    }

    /// Whether the certificate is itself a root, or is of version 1 and signed by a root that has no constraints.
    fn is_directly_trusted(
        &self,
        der: &CertificateDer<'_>,
        certificate: &X509Certificate<'_>,
        now: UnixTime,
    ) -> bool {
        let Ok(now) = ASN1Time::from_timestamp(now.as_secs().cast_signed()) else { return false };
        let signed = |root: X509Certificate<'_>| {
            (root.is_ca() || root.version() == X509Version::V1)
                && root.subject() == certificate.issuer()
                && root.validity().is_valid_at(now)
                && !is_constrained(&root)
                && certificate.verify_signature(Some(root.public_key())).is_ok()
        };
        certificate.validity().is_valid_at(now)
            && (self.roots.iter().any(|root| root == der)
                || (certificate.version() == X509Version::V1
                    && self.roots.iter().filter_map(|root| parse(root).ok()).any(signed)))
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.used.store(true, Ordering::Relaxed);
        let Some(chain) = &self.chain else { return Ok(ServerCertVerified::assertion()) };
        let certificate = parse(der)?;
        match chain.verify_server_cert(der, intermediates, name, ocsp, now) {
            Ok(verified) => return Ok(verified),
            // The name is checked last, so the chain is good.
            Err(Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            )) => {}
            // Such a certificate is not looked up in a revocation list.
            Err(_) if !self.has_revocations && self.is_directly_trusted(der, &certificate, now) => {}
            Err(error) => return Err(error),
        }
        let Some(host) = &self.host else { return Ok(ServerCertVerified::assertion()) };
        // A CA's name constraints are not applied to a common name.
        let issuers: Vec<_> = intermediates.iter().filter_map(|der| parse(der).ok()).collect();
        let is_issuer = |root: &X509Certificate<'_>| {
            issuers.iter().chain([&certificate]).any(|one| one.issuer() == root.subject())
        };
        let roots = self.roots.iter().filter_map(|root| parse(root).ok()).filter(is_issuer);
        let constrained = issuers.iter().cloned().chain(roots).any(|issuer| is_constrained(&issuer));
        if !constrained && is_for_host(&certificate, host) {
            return Ok(ServerCertVerified::assertion());
        }
        Err(CertificateError::NotValidForName.into())
    }

    // rustls's own checks would parse the certificate by the web's rules again, so these take only its key.

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let certificate = parse(der)?;
        let key = &certificate.public_key().subject_public_key.data;
        let of_scheme = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let valid = of_scheme
            .flat_map(|(_, algorithms)| *algorithms)
            .any(|one| one.verify_signature(key, message, signed.signature()).is_ok());
        if valid {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature_with_raw_key(
            message,
            &parse(der)?.public_key().raw.into(),
            signed,
            &self.algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn parse<'a>(der: &'a CertificateDer<'_>) -> Result<X509Certificate<'a>, Error> {
    x509_parser::parse_x509_certificate(der)
        .map(|(_, parsed)| parsed)
        .map_err(|_| CertificateError::BadEncoding.into())
}

fn is_constrained(certificate: &X509Certificate<'_>) -> bool {
    !matches!(certificate.name_constraints(), Ok(None))
}

/// The common name counts only if there is no alternative name of the host's kind.
fn is_for_host(certificate: &X509Certificate<'_>, host: &str) -> bool {
    let address = host.parse::<IpAddr>().ok();
    let fits = |pattern: &str| match pattern.strip_prefix("*.") {
        Some(parent) => host.split_once('.').is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(parent)),
        None => pattern.eq_ignore_ascii_case(host),
    };
    let Ok(extension) = certificate.subject_alternative_name() else { return false };
    let mut has_own_kind = false;
    for name in extension.iter().flat_map(|extension| &extension.value.general_names) {
        match (name, address) {
            (GeneralName::DNSName(pattern), _) if fits(pattern) => return true,
            (GeneralName::IPAddress(bytes), Some(IpAddr::V4(ip))) if *bytes == ip.octets() => return true,
            (GeneralName::IPAddress(bytes), Some(IpAddr::V6(ip))) if *bytes == ip.octets() => return true,
            (GeneralName::DNSName(_), None) | (GeneralName::IPAddress(_), Some(_)) => has_own_kind = true,
            _ => {}
        }
    }
    !has_own_kind
        && certificate.subject().iter_common_name().next().is_some_and(|name| name.as_str().is_ok_and(fits))
}
