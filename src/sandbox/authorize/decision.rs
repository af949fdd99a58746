//! Turns a user's answers into the URL that leads back to the client.

use super::request::AuthRequest;
use crate::sandbox::directory::User;
use crate::sandbox::ledger::{Code, Consent};
use crate::sandbox::scopes::{self, EMPLOYER_ACCESS};
use crate::sandbox::world::World;

impl AuthRequest {
    /// Whether a user who grants `scopes` is then asked to choose an employer.
    pub(in crate::sandbox) fn offers_employers(&self, user: &User, scopes: &[String]) -> bool {
        self.select_employer && scopes::covers(scopes, EMPLOYER_ACCESS) && !user.employers.is_empty()
    }

    pub(in crate::sandbox) fn allow(
        self,
        world: &World,
        user: &User,
        scopes: Vec<String>,
        employer: Option<&str>,
    ) -> String {
        let mut state = world.state();
        let code = state.ledger.issue_code(Code {
            consent: Consent { client: self.client.id, user: user.sub.clone(), scopes },
            redirect_uri: self.redirect_uri,
            challenge: self.challenge,
            nonce: self.nonce,
            issued_ms: world.clock.now_ms(),
            used: false,
            grant: None,
        });
        state.record.secrets.note("code", code.as_str());
        let mut pairs = vec![("code", code.as_str())];
        pairs.extend(employer.map(|id| ("employer", id)));
        self.callback.with(&pairs)
    }

    pub(in crate::sandbox) fn deny(&self) -> String {
        self.callback.with(&[("error", "access_denied"), ("error_description", "The user declined.")])
    }
}
