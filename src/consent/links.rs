//! Makes links and reads their results, for the admin API, the dashboard and the demo.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use super::Consent;
use crate::base::{random_bytes, rfc3339, text};
use crate::config::{App, Flow};
use crate::model::{Digest, Link, LinkTerms, Picker};
use crate::tokens::SelectError;
use crate::web::{Code, Problem};

const MOST_SCOPES: usize = 50;
const LONGEST_REFERENCE: usize = 255;
const LONGEST_RETURN: usize = 2000;
const LONGEST_LIFETIME_SECONDS: u64 = 365 * 86_400;

/// What the broker adds to the query of `return_to`: the link's id, its state and the receipt.
pub const RETURN_PARAMETERS: [&str; 3] = ["consent_link", "consent_state", "consent_receipt"];

/// What a link asks of the customer. Every field may be left out.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct LinkRequest {
    /// An authorization-code app. By default `default`, or the only one.
    pub app: Option<String>,
    /// By default `indeed`.
    pub picker: Option<Picker>,
    /// By default the app's. Without `offline_access`, the link gives an identity and keeps no grant.
    #[schema(max_items = 50)]
    pub scopes: Option<Vec<String>>,
    /// Your own name for the customer. It comes back in the result, and is stored with the grant.
    #[schema(min_length = 1, max_length = 255)]
    pub reference: Option<String>,
    /// Where the browser goes at the end. Its origin and path must be in `consent.return_urls`.
    #[schema(max_length = 2000)]
    pub return_to: Option<String>,
    /// Seconds until the link expires. By default `consent.link_lifetime`.
    #[schema(minimum = 1, maximum = 31536000)]
    pub expires_in: Option<u64>,
}

/// A link to hand to one customer. The broker cannot show it again.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct NewLink {
    pub id: String,
    pub url: String,
    pub expires_at: String,
    /// The redirect URL that the app must have at Indeed.
    pub redirect_url: String,
}

impl Consent {
    /// To reconnect a grant, pass its app and reference: a user's new consent updates the grant they have.
    pub async fn create_link(&self, request: LinkRequest) -> Result<NewLink, Problem> {
        let invalid = |why: String| Problem::new(Code::InvalidRequest, why);
        let settings = &self.tokens.settings;
        let site = self.site.as_ref().ok_or_else(|| {
            invalid(
                "listen.consent is off. Turn it on, or set consent.public_url to a replica that has it."
                    .into(),
            )
        })?;
        let app = SelectError::find_app(&settings.apps, request.app.as_deref())?;
        let lifetime = match request.expires_in {
            None => settings.consent.link_lifetime,
            Some(seconds @ 1..=LONGEST_LIFETIME_SECONDS) => Duration::from_secs(seconds),
            Some(_) => {
                return Err(invalid(format!("expires_in must be from 1 to {LONGEST_LIFETIME_SECONDS}.")));
            }
        };
        let terms = terms(app, request, &settings.consent.return_urls).map_err(invalid)?;

        // Letters and digits only, so that no mail program cuts the end off.
        let id = text::hex(&random_bytes::<24>());
        let key = Digest::of(&id);
        let expires_at = rfc3339(self.tokens.store.create_link(&key, &terms, lifetime).await?);
        self.budgets.know(&key, None);
        Ok(NewLink { url: site.link_url(&id), id, expires_at, redirect_url: site.redirect_url() })
    }

    pub async fn link(&self, id: &str) -> Result<Option<Link>, Problem> {
        let Some(key) = key_of(id) else { return Ok(None) };
        Ok(self.tokens.store.link(&key).await?)
    }
}

/// Where a link is stored, if `id` has the shape of one.
pub fn key_of(id: &str) -> Option<Digest> {
    (id.len() == 48 && id.bytes().all(|byte| byte.is_ascii_hexdigit())).then(|| Digest::of(id))
}

fn terms(app: &App, request: LinkRequest, return_urls: &[Url]) -> Result<LinkTerms, String> {
    if app.flow != Flow::AuthorizationCode {
        return Err(format!("App {} uses client credentials, and so needs no consent.", app.name));
    }
    let asked = request.scopes.as_ref().unwrap_or(&app.scopes);
    if asked.len() > MOST_SCOPES {
        return Err(format!("scopes may hold at most {MOST_SCOPES}."));
    }
    let mut scopes = Vec::new();
    for scope in asked {
        let scope = App::scope(scope).map_err(|why| format!("scopes is not valid: {why}."))?;
        if !scopes.contains(&scope) {
            scopes.push(scope);
        }
    }
    let unfit = |reference: &String| {
        !(1..=LONGEST_REFERENCE).contains(&reference.chars().count())
            || reference.chars().any(char::is_control)
    };
    if request.reference.as_ref().is_some_and(unfit) {
        return Err(format!("reference must be one line of 1 to {LONGEST_REFERENCE} characters."));
    }
    let return_to = request.return_to.map(|text| allowed_return(&text, return_urls)).transpose();
    let terms = LinkTerms {
        app: app.name.clone(),
        picker: request.picker.unwrap_or(Picker::Indeed),
        scopes,
        reference: request.reference,
        return_to: return_to.map_err(|why| format!("return_to {why}."))?.map(String::from),
    };
    if terms.picker == Picker::Custom && !terms.asks_for("employer_access") {
        return Err("The custom picker needs the scope employer_access, which lists the employers.".into());
    }
    Ok(terms)
}

/// The parsed URL is what is compared and what the browser gets, so the two cannot differ.
pub fn allowed_return(text: &str, allowed: &[Url]) -> Result<Url, String> {
    let url = Url::parse(text).map_err(|error| format!("must be a full URL ({error})"))?;
    if url.as_str().len() > LONGEST_RETURN {
        return Err(format!("may have at most {LONGEST_RETURN} characters"));
    }
    let matches =
        |one: &Url| (one.scheme(), one.origin(), one.path()) == (url.scheme(), url.origin(), url.path());
    if !url.username().is_empty() || url.password().is_some() || !allowed.iter().any(matches) {
        return Err("must have the very origin and path of one of consent.return_urls".into());
    }
    match url.query_pairs().find(|(name, _)| RETURN_PARAMETERS.contains(&&**name)) {
        Some((name, _)) => Err(format!("must not have the parameter {name}, which the broker adds")),
        None => Ok(url),
    }
}
