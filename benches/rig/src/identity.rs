//! Employer ids and access tokens. A token spells out its owner and expiry, so checking one needs no table.

use std::time::{Duration, SystemTime};

pub const CLIENT_ID: &str = "5b1e0c7d94a3f6280e1d4c7ba9f03e6d52c8b1a47f0e93d6c25b8a1f4e7d0c39";
pub const EMPLOYERS_PER_GRANT: usize = 100;
pub const OWNER_LEN: usize = 32;
const EXPIRY_LEN: usize = 16;
const TOKEN_LEN: usize = 720;

/// The id of a grant's `slot`th employer: 32 hex digits that look random.
pub fn employer(grant: usize, slot: usize) -> String {
    let number = (grant * EMPLOYERS_PER_GRANT + slot + 1) as u128;
    // An odd multiplier maps different numbers to different ids.
    format!("{:032x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835))
}

/// A token for `owner`, padded with random text so that HPACK shrinks it no more than it would a JWT.
pub fn token(owner: &str, lifetime: Duration) -> String {
    let mut token = format!("{owner}{:0EXPIRY_LEN$x}", now_ms() + lifetime.as_millis() as u64);
    token.extend(std::iter::repeat_with(fastrand::alphanumeric).take(TOKEN_LEN - token.len()));
    token
}

/// The owner of the token in an `Authorization` value, if the token is whole and has not expired.
pub fn owner(authorization: &[u8]) -> Option<&str> {
    let token = authorization.strip_prefix(b"Bearer ").filter(|token| token.len() == TOKEN_LEN)?;
    let (owner, expiry) =
        str::from_utf8(&token[..OWNER_LEN + EXPIRY_LEN]).ok()?.split_at_checked(OWNER_LEN)?;
    (u64::from_str_radix(expiry, 16).ok()? > now_ms()).then_some(owner)
}

fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_live_token_has_an_owner() {
        let employer = employer(3, 7);
        let live = format!("Bearer {}", token(&employer, Duration::from_secs(60)));
        let expired = format!("Bearer {}", token(&employer, Duration::ZERO));
        assert_eq!(owner(live.as_bytes()), Some(employer.as_str()));
        assert_eq!(owner(&live.as_bytes()[..live.len() - 1]), None);
        assert_eq!(owner(expired.as_bytes()), None);
    }
}
