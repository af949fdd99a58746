//! Ids and secrets.

use aws_lc_rs::digest::{SHA256, digest};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

/// An id in the style of Indeed's users (16 digits) and employers (32).
pub(super) fn hex(digits: usize) -> String {
    std::iter::repeat_with(|| fastrand::digit(16)).take(digits).collect()
}

/// An id of up to 64 digits that looks random, and is the same in every run.
pub(super) fn stable_hex(seed: &str, digits: usize) -> String {
    let hash = digest(&SHA256, seed.as_bytes());
    hash.as_ref().iter().take(digits / 2).map(|byte| format!("{byte:02x}")).collect()
}

/// Writes 32 hex digits as a version 4 UUID.
pub(super) fn uuid(hex: &str) -> String {
    format!("{}-{}-4{}-a{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..])
}

/// `bytes` unguessable bytes, in base64url.
pub(super) fn secret(bytes: usize) -> String {
    let mut buffer = vec![0; bytes];
    if aws_lc_rs::rand::fill(&mut buffer).is_err() {
        // These secrets guard only made-up data, so a weaker source is better than stopping.
        fastrand::fill(&mut buffer);
    }
    BASE64_URL_SAFE_NO_PAD.encode(buffer)
}
