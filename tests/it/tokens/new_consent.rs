//! A customer who connects again, to add an employer, does not make the others go cold.

use serde_json::{Value, json};

use super::customers::{STRICT, refreshes};
use crate::harness::sandbox::User;
use crate::harness::{Broker, Sandbox, Setup};

const WARM: usize = 12;

struct Agency {
    sandbox: Sandbox,
    broker: Broker,
    /// Has one more employer than is connected.
    user: User,
}

impl Agency {
    async fn with_warm_employers(flags: &[&str]) -> Self {
        let sandbox = Sandbox::start_with(&[flags, &[STRICT, "--check-scopes=false"]].concat()).await;
        // The URL that the sandbox knows. `via` leads its browser to the real listener.
        let broker = Setup::new(&sandbox).set("consent.public_url", "http://localhost:7483").start().await;
        let agency = Self { user: sandbox.add_user(WARM + 1).await, sandbox, broker };
        let chosen: Vec<&str> = agency.user.employers[..WARM].iter().map(|employer| &*employer.id).collect();
        agency.consent(json!({"picker": "custom"}), json!({"employers": chosen})).await;
        assert_eq!(agency.token_requests_to_serve(&agency.broker).await, WARM);
        agency
    }

    async fn consent(&self, link: Value, mut answers: Value) {
        answers["link"] =
            self.broker.admin_post("/v1/consent-links", link).await.expect(201).json()["url"].take();
        answers["user"] = self.user.sub.as_str().into();
        answers["via"] = format!("http://{}", self.broker.consent).into();
        assert_eq!(self.sandbox.consent(answers).await["state"], "completed");
    }

    async fn add_the_last_employer(&self, link: Value) {
        let added = &self.user.employers[WARM].id;
        self.consent(link, json!({"employer": added})).await;
        self.broker.call(added).await.expect_employer(added);
    }

    /// Calls as each of the first employers.
    async fn token_requests_to_serve(&self, broker: &Broker) -> usize {
        self.sandbox.reset_record().await;
        for employer in &self.user.employers[..WARM] {
            broker.call(&employer.id).await.expect_employer(&employer.id);
        }
        refreshes(&self.sandbox).await.iter().filter(|request| !request["employer"].is_null()).count()
    }
}

#[tokio::test]
async fn warm_employers_stay_warm_when_the_grant_gains_one() {
    let agency = Agency::with_warm_employers(&[]).await;
    agency.add_the_last_employer(json!({})).await;
    assert_eq!(agency.token_requests_to_serve(&agency.broker).await, 0);
    let other = agency.broker.setup.start().await;
    assert_eq!(agency.token_requests_to_serve(&other).await, 0, "the store has them too");
}

#[tokio::test]
async fn tokens_that_the_new_consent_ended_fail_no_call() {
    let agency = Agency::with_warm_employers(&["--new-consent-ends-earlier=true"]).await;
    agency.add_the_last_employer(json!({})).await;
    assert_eq!(agency.token_requests_to_serve(&agency.broker).await, WARM);
}

#[tokio::test]
async fn a_consent_to_more_scopes_replaces_the_tokens() {
    let agency = Agency::with_warm_employers(&[]).await;
    let scopes = ["email", "offline_access", "employer_access", "employer.advertising.campaign.read"];
    agency.add_the_last_employer(json!({"scopes": scopes})).await;
    assert_eq!(agency.token_requests_to_serve(&agency.broker).await, WARM);
}
