//! The least of Indeed's OAuth that the broker needs. The refresh token `grant-N` stands for user N.

use std::time::Duration;

use serde_json::{Value, json};

use crate::identity::{self, EMPLOYERS_PER_GRANT, OWNER_LEN};

const SCOPE: &str = "email offline_access employer_access";

/// Answers a refresh, or gives `None` for an unknown refresh token or an employer of another grant.
pub fn exchange(form: &[u8], lifetime: Duration) -> Option<Value> {
    let form = str::from_utf8(form).ok()?;
    let field = |name| form.split('&').find_map(|pair| pair.strip_prefix(name));
    let refresh_token = field("refresh_token=")?;
    let grant: usize = refresh_token.strip_prefix("grant-")?.parse().ok()?;
    let owner = match field("employer=") {
        Some(wanted) => employers(grant).find(|employer| employer == wanted)?,
        None => format!("u{grant:0digits$}", digits = OWNER_LEN - 1),
    };
    Some(json!({
        "access_token": identity::token(&owner, lifetime),
        "refresh_token": refresh_token,
        "token_type": "Bearer",
        "expires_in": lifetime.as_secs(),
        "scope": SCOPE,
        "consented_scope": SCOPE,
    }))
}

/// Describes the user who owns a token that names no employer.
pub fn userinfo(owner: &str) -> Option<Value> {
    let grant: usize = owner.strip_prefix('u')?.parse().ok()?;
    let employers: Vec<_> =
        employers(grant).map(|id| json!({"name": format!("Employer {}", &id[..8]), "id": id})).collect();
    Some(json!({
        "sub": format!("{grant:016x}"),
        "email": format!("user{grant}@example.com"),
        "email_verified": true,
        "employers": employers,
    }))
}

fn employers(grant: usize) -> impl Iterator<Item = String> {
    (0..EMPLOYERS_PER_GRANT).map(move |slot| identity::employer(grant, slot))
}
