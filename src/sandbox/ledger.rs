//! What has been issued, and whether it still holds: codes, grants, refresh tokens and access tokens.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::Serialize;
use serde_json::json;

use super::directory::Employer;
use super::random;
use super::switches::{Rotation, Supersede, Switches};

const CODE_LIFETIME_MS: i64 = 10 * 60_000;
const REFRESH_IDLE_MS: i64 = 60 * 86_400_000;
const ACCESS_TOKEN_LENGTH: usize = 720;
/// Past this many, the oldest access token becomes unknown.
const MAX_ACCESS_TOKENS: usize = 250_000;

pub(super) type GrantId = usize;

/// What a user agreed to.
#[derive(Clone, Serialize)]
pub(super) struct Consent {
    pub(super) client: String,
    pub(super) user: String,
    pub(super) scopes: Vec<String>,
}

impl Consent {
    pub(super) fn has(&self, scope: &str) -> bool {
        self.scopes.iter().any(|granted| granted == scope)
    }
}

#[derive(Clone)]
pub(super) struct Code {
    pub(super) consent: Consent,
    pub(super) redirect_uri: String,
    pub(super) challenge: Option<String>,
    pub(super) nonce: Option<String>,
    pub(super) issued_ms: i64,
    pub(super) used: bool,
    pub(super) grant: Option<GrantId>,
}

impl Code {
    pub(super) fn is_expired(&self, now_ms: i64) -> bool {
        now_ms - self.issued_ms >= CODE_LIFETIME_MS
    }
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Revocation {
    Control,
    RefreshTokenReused,
    CodeReused,
    NewConsent,
    Idle,
}

pub(super) struct Grant {
    pub(super) id: GrantId,
    pub(super) consent: Consent,
    /// The newest one. `None` without `offline_access`.
    pub(super) refresh_token: Option<String>,
    pub(super) refreshed_ms: i64,
    revoked: Option<Revocation>,
}

impl Grant {
    pub(super) fn revocation(&self, now_ms: i64) -> Option<Revocation> {
        self.revoked.or((now_ms - self.refreshed_ms >= REFRESH_IDLE_MS).then_some(Revocation::Idle))
    }
}

#[derive(Clone, Copy)]
pub(super) struct RefreshToken {
    pub(super) grant: GrantId,
    /// The mode under which a newer token replaced this one.
    pub(super) spent: Option<Rotation>,
}

/// Whom an access token stands for.
#[derive(Clone)]
pub(super) struct Bearer {
    pub(super) client: String,
    pub(super) grant: Option<GrantId>,
    pub(super) user: Option<String>,
    pub(super) employer: Option<Employer>,
    pub(super) scopes: Vec<String>,
}

impl Bearer {
    pub(super) fn employer_id(&self) -> Option<&str> {
        self.employer.as_ref().map(|employer| employer.id.as_str())
    }

    fn lineage(&self, which: Supersede) -> Lineage {
        let employer =
            (which == Supersede::SameEmployer).then(|| self.employer_id().unwrap_or("").to_owned());
        (self.client.clone(), self.grant, employer)
    }
}

/// The access tokens that a new one can end: a client, a grant and perhaps one employer.
type Lineage = (String, Option<GrantId>, Option<String>);

struct AccessToken {
    bearer: Arc<Bearer>,
    serial: u64,
    expires_ms: i64,
    invalidated: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Validity {
    Valid,
    Expired,
    Revoked,
    Unknown,
    Missing,
}

#[derive(Default)]
pub(super) struct Ledger {
    pub(super) codes: HashMap<String, Code>,
    grants: Vec<Grant>,
    grants_by_holder: HashMap<(String, String), Vec<GrantId>>,
    refresh_tokens: HashMap<String, RefreshToken>,
    access_tokens: HashMap<Arc<str>, AccessToken>,
    access_order: VecDeque<Arc<str>>,
    access_serial: u64,
    oldest_valid_serial: HashMap<Lineage, u64>,
}

impl Ledger {
    pub(super) fn issue_code(&mut self, code: Code) -> String {
        self.codes.retain(|_, old| !old.is_expired(code.issued_ms));
        let text = random::secret(12);
        self.codes.insert(text.clone(), code);
        text
    }

    pub(super) fn grants(&self) -> &[Grant] {
        &self.grants
    }

    pub(super) fn grant(&self, id: GrantId) -> Option<&Grant> {
        self.grants.get(id.checked_sub(1)?)
    }

    fn grant_mut(&mut self, id: GrantId) -> Option<&mut Grant> {
        self.grants.get_mut(id.checked_sub(1)?)
    }

    /// Returns the new grant's id, and its refresh token if the consent allows one.
    pub(super) fn open_grant(
        &mut self,
        consent: Consent,
        switches: &Switches,
        now_ms: i64,
    ) -> (GrantId, Option<String>) {
        let id = self.grants.len() + 1;
        let siblings =
            self.grants_by_holder.entry((consent.client.clone(), consent.user.clone())).or_default();
        let ended = if switches.new_consent_ends_earlier { std::mem::take(siblings) } else { Vec::new() };
        siblings.push(id);
        for earlier in ended {
            self.revoke(earlier, Revocation::NewConsent);
        }
        let refresh_token = consent.has("offline_access").then(|| self.add_refresh_token(id));
        let grant =
            Grant { id, consent, refresh_token: refresh_token.clone(), refreshed_ms: now_ms, revoked: None };
        self.grants.push(grant);
        (id, refresh_token)
    }

    /// Every scope that this user's living grants give the client.
    pub(super) fn consented_scopes(&self, consent: &Consent, now_ms: i64) -> Vec<String> {
        let ids = self.grants_by_holder.get(&(consent.client.clone(), consent.user.clone()));
        let grants = ids.into_iter().flatten().filter_map(|&id| self.grant(id));
        let mut scopes = consent.scopes.clone();
        for scope in grants.filter(|grant| grant.revocation(now_ms).is_none()).flat_map(|g| &g.consent.scopes)
        {
            if !scopes.contains(scope) {
                scopes.push(scope.clone());
            }
        }
        scopes
    }

    /// What a new grant holds: the consent's scopes, and the earlier ones too if the switch says so.
    pub(super) fn with_earlier_scopes(&self, consent: Consent, switches: &Switches, now_ms: i64) -> Consent {
        if !switches.consent_adds_scopes {
            return consent;
        }
        Consent { scopes: self.consented_scopes(&consent, now_ms), ..consent }
    }

    /// The first reason stands.
    pub(super) fn revoke(&mut self, id: GrantId, reason: Revocation) {
        if let Some(grant) = self.grant_mut(id) {
            grant.revoked.get_or_insert(reason);
        }
    }

    pub(super) fn refresh_token(&self, token: &str) -> Option<RefreshToken> {
        self.refresh_tokens.get(token).copied()
    }

    /// Restarts the grant's 60 days, and returns the token that replaces `sent` if the mode rotates.
    pub(super) fn refresh(&mut self, id: GrantId, sent: &str, mode: Rotation, now_ms: i64) -> Option<String> {
        self.grant_mut(id)?.refreshed_ms = now_ms;
        if mode == Rotation::Off {
            return None;
        }
        self.refresh_tokens.get_mut(sent)?.spent = Some(mode);
        let token = self.add_refresh_token(id);
        self.grant_mut(id)?.refresh_token = Some(token.clone());
        Some(token)
    }

    fn add_refresh_token(&mut self, grant: GrantId) -> String {
        let token = random::secret(15);
        self.refresh_tokens.insert(token.clone(), RefreshToken { grant, spent: None });
        token
    }

    pub(super) fn issue_access_token(
        &mut self,
        bearer: Bearer,
        switches: &Switches,
        now_ms: i64,
    ) -> Arc<str> {
        let expires_ms = now_ms + i64::from(switches.token_lifetime) * 1000;
        let token: Arc<str> = jwt_lookalike(&bearer, expires_ms).into();
        self.access_serial += 1;
        if switches.new_token_ends_earlier != Supersede::Off {
            self.oldest_valid_serial
                .insert(bearer.lineage(switches.new_token_ends_earlier), self.access_serial);
        }
        let entry =
            AccessToken { bearer: bearer.into(), serial: self.access_serial, expires_ms, invalidated: false };
        self.access_tokens.insert(token.clone(), entry);
        self.access_order.push_back(token.clone());
        if self.access_order.len() > MAX_ACCESS_TOKENS
            && let Some(oldest) = self.access_order.pop_front()
        {
            self.access_tokens.remove(&oldest);
        }
        token
    }

    /// Ends the access tokens that `matches` picks, and says how many those were.
    pub(super) fn invalidate(&mut self, matches: impl Fn(&Bearer) -> bool) -> usize {
        let mut count = 0;
        for token in
            self.access_tokens.values_mut().filter(|token| !token.invalidated && matches(&token.bearer))
        {
            token.invalidated = true;
            count += 1;
        }
        count
    }

    pub(super) fn check(
        &self,
        token: &str,
        switches: &Switches,
        now_ms: i64,
    ) -> (Validity, Option<Arc<Bearer>>) {
        let Some(token) = self.access_tokens.get(token) else { return (Validity::Unknown, None) };
        let superseded = !self.oldest_valid_serial.is_empty()
            && [Supersede::SameEmployer, Supersede::WholeGrant].into_iter().any(|which| {
                self.oldest_valid_serial
                    .get(&token.bearer.lineage(which))
                    .is_some_and(|&min| token.serial < min)
            });
        let grant = token.bearer.grant.and_then(|id| self.grant(id));
        let revoked =
            switches.revocation_ends_access_tokens && grant.is_some_and(|grant| grant.revoked.is_some());
        let validity = if now_ms >= token.expires_ms {
            Validity::Expired
        } else if token.invalidated || superseded || revoked {
            Validity::Revoked
        } else {
            Validity::Valid
        };
        (validity, Some(token.bearer.clone()))
    }
}

/// Has the shape and size of Indeed's access tokens. Its signature is noise, since clients must not read it.
fn jwt_lookalike(bearer: &Bearer, expires_ms: i64) -> String {
    let claims = json!({
        "sub": bearer.user.as_ref().unwrap_or(&bearer.client),
        "azp": bearer.client,
        "employer": bearer.employer_id(),
        "scope": bearer.scopes.join(" "),
        "exp": expires_ms / 1000,
    });
    let header = BASE64_URL_SAFE_NO_PAD.encode(r#"{"alg":"RS256","typ":"JWT","kid":"opaque"}"#);
    let start = format!("{header}.{}.", BASE64_URL_SAFE_NO_PAD.encode(claims.to_string()));
    let signature_bytes = (ACCESS_TOKEN_LENGTH.saturating_sub(start.len()) * 3 / 4).max(64);
    start + &random::secret(signature_bytes)
}
