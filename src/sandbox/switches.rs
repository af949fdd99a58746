//! One switch for each thing that Indeed's documentation leaves open, set by flags or by the control API.

use std::str::FromStr;

use clap::ArgAction::Set;
use clap::{Parser, ValueEnum};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

#[derive(Clone, Debug, Parser, Serialize, Deserialize)]
#[command(about = None, long_about = None, next_help_heading = "Behaviour")]
#[serde(deny_unknown_fields)]
pub(super) struct Switches {
    /// What a refresh does to the refresh token
    #[arg(long, value_name = "MODE", default_value = "off")]
    pub(super) rotation: Rotation,
    /// A new consent revokes that user's earlier grants to the client
    #[arg(long, value_name = "BOOL", action = Set, default_value_t = false)]
    pub(super) new_consent_ends_earlier: bool,
    /// A new grant also holds the scopes of that user's earlier grants to the client
    #[arg(long, value_name = "BOOL", action = Set, default_value_t = false)]
    pub(super) consent_adds_scopes: bool,
    /// Which earlier access tokens a new one ends
    #[arg(long, value_name = "WHICH", default_value = "off")]
    pub(super) new_token_ends_earlier: Supersede,
    /// Revoking a grant also ends its access tokens
    #[arg(long, value_name = "BOOL", action = Set, default_value_t = true)]
    pub(super) revocation_ends_access_tokens: bool,
    /// The answer to an unknown client or a wrong secret
    #[arg(long, value_name = "STATUS:ERROR", default_value = "401:invalid_client")]
    pub(super) wrong_secret: ErrorStyle,
    /// The answer to an unknown, spent, idle or revoked refresh token
    #[arg(long, value_name = "STATUS:ERROR", default_value = "400:invalid_grant")]
    pub(super) dead_refresh_token: ErrorStyle,
    /// The answer to an employer that the user or client may not act for
    #[arg(long, value_name = "STATUS:ERROR", default_value = "400:invalid_request")]
    pub(super) denied_employer: ErrorStyle,
    /// A token request must name application/json in Accept
    #[arg(long, value_name = "BOOL", action = Set, default_value_t = false)]
    pub(super) token_needs_accept: bool,
    /// The APIs refuse a token that lacks their scope
    #[arg(long, value_name = "BOOL", action = Set, default_value_t = true)]
    pub(super) check_scopes: bool,
    /// How /graphql reports a bad access token
    #[arg(long, value_name = "HOW", default_value = "per_api")]
    pub(super) graphql_bad_token: BadTokenReport,
    /// A mutation runs although its token is reported as bad
    #[arg(long, value_name = "BOOL", action = Set, default_value_t = false)]
    pub(super) mutation_runs_on_bad_token: bool,
    /// A Sponsored Jobs call that fails is billed too
    #[arg(long, value_name = "BOOL", action = Set, default_value_t = false)]
    pub(super) failed_calls_billed: bool,
    /// How many times a report's URL answers 202 before it gives the CSV
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub(super) report_polls: u32,
    /// Sponsored Jobs links name apis.indeed.com, for clients whose proxy leads back to the sandbox
    #[arg(long, value_name = "BOOL", action = Set, default_value_t = false)]
    pub(super) links_name_indeed: bool,
    /// Token requests a second for each client; 0 is no limit
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub(super) token_rate_limit: u32,
    /// API calls a second for each client; 0 is no limit
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub(super) api_rate_limit: u32,
    /// Retry-After on those limits' 429; 0 leaves the header out
    #[arg(long, value_name = "SECONDS", default_value_t = 1)]
    pub(super) retry_after: u32,
    /// The id_token repeats the authorization request's nonce
    #[arg(long, value_name = "BOOL", action = Set, default_value_t = true)]
    pub(super) echo_nonce: bool,
    /// Callbacks carry `iss`
    #[arg(long, value_name = "BOOL", action = Set, default_value_t = true)]
    pub(super) callback_iss: bool,
    /// The issuer ends in a slash
    #[arg(long, value_name = "BOOL", action = Set, default_value_t = false)]
    pub(super) issuer_trailing_slash: bool,
    /// How id_tokens are signed, or `off` to leave them out
    #[arg(long, value_name = "HOW", default_value = "es256")]
    pub(super) id_token: IdToken,
    /// How long an access token lasts
    #[arg(long, value_name = "SECONDS", default_value_t = 3600, value_parser = clap::value_parser!(u32).range(1..))]
    pub(super) token_lifetime: u32,
}

impl Default for Switches {
    fn default() -> Self {
        Self::parse_from(["sandbox"])
    }
}

impl Switches {
    /// These switches with `changes` laid over them.
    pub(super) fn with(&self, changes: Map<String, Value>) -> Result<Self, String> {
        let mut merged = serde_json::json!(self);
        if let Some(fields) = merged.as_object_mut() {
            fields.extend(changes);
        }
        let switches: Self = serde_path_to_error::deserialize(merged).map_err(|error| error.to_string())?;
        if switches.token_lifetime == 0 {
            return Err("token_lifetime: must be at least 1".into());
        }
        Ok(switches)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, Serialize, Deserialize)]
#[value(rename_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub(super) enum Rotation {
    /// The same token comes back
    Off,
    /// A new token; the old one stays valid
    KeepOld,
    /// A new token; the old one dies
    ExpireOld,
    /// A new token; sending the old one revokes the grant
    RevokeOnReuse,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, Serialize, Deserialize)]
#[value(rename_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub(super) enum Supersede {
    Off,
    SameEmployer,
    WholeGrant,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, Serialize, Deserialize)]
#[value(rename_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub(super) enum BadTokenReport {
    /// Job Sync says FORBIDDEN, Indeed's other APIs nested_nulls, and the sample fields http_401
    PerApi,
    /// HTTP 401, with UNAUTHENTICATED
    #[value(name = "http_401")]
    #[serde(rename = "http_401")]
    Http401,
    /// HTTP 200, with UNAUTHENTICATED and null as data
    Unauthenticated,
    /// HTTP 200, with UNAUTHENTICATED and a null for each field in data
    NestedNulls,
    /// HTTP 200, with FORBIDDEN
    Forbidden,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum IdToken {
    Es256,
    Rs256,
    Off,
}

/// The status and `error` of a refusal, written as `400:invalid_grant`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(super) struct ErrorStyle {
    pub(super) status: StatusCode,
    pub(super) error: String,
}

impl FromStr for ErrorStyle {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parsed = text.split_once(':').and_then(|(status, error)| {
            let status = StatusCode::from_str(status).ok().filter(|status| !status.is_informational())?;
            (!error.is_empty()).then(|| Self { status, error: error.into() })
        });
        parsed.ok_or_else(|| "expected a status and an error, such as 400:invalid_grant".into())
    }
}

impl TryFrom<String> for ErrorStyle {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<ErrorStyle> for String {
    fn from(style: ErrorStyle) -> Self {
        format!("{}:{}", style.status.as_u16(), style.error)
    }
}
