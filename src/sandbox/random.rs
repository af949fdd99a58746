//! Random ids and secrets.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

/// An id in the style of Indeed's users (16 digits) and employers (32).
pub(super) fn hex(digits: usize) -> String {
    std::iter::repeat_with(|| fastrand::digit(16)).take(digits).collect()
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
