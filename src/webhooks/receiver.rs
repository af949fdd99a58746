//! One signed POST to `webhook.url`. The URL may hold a secret, so no error names it.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use url::Url;

use crate::base::Moment;
use crate::config::{LiveSecret, Webhook};
use crate::indeed::describe;
use crate::model::WebhookMessage;

pub const TIMEOUT: Duration = Duration::from_secs(15);

pub struct Receiver {
    pub http: reqwest::Client,
    pub url: Url,
    pub secret: Arc<LiveSecret>,
}

pub struct Undelivered {
    pub why: String,
    /// How long the receiver asked us to wait.
    pub retry_after: Duration,
}

impl From<String> for Undelivered {
    fn from(why: String) -> Self {
        Self { why, retry_after: Duration::ZERO }
    }
}

impl Receiver {
    pub async fn post(&self, message: &WebhookMessage) -> Result<(), Undelivered> {
        let key = Webhook::signing_key(self.secret.get().expose())
            .map_err(|why| format!("webhook.secret {why}"))?;
        let timestamp = Moment::now().unix_ms() / 1000;
        let signed = format!("{}.{timestamp}.{}", message.id, message.body);
        let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), signed.as_bytes());
        let request = self
            .http
            .post(self.url.clone())
            .header(CONTENT_TYPE, "application/json")
            .header("webhook-id", &message.id)
            .header("webhook-timestamp", timestamp)
            .header("webhook-signature", format!("v1,{}", STANDARD.encode(signature)))
            .body(message.body.clone())
            .timeout(TIMEOUT);
        let response = request.send().await.map_err(|error| describe(&error.without_url()))?;
        let status = response.status();
        if status.is_success() {
            return Ok(());
        }
        let hint = if status.is_redirection() { "; redirects are not followed" } else { "" };
        let seconds = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
        Err(Undelivered {
            why: format!("the receiver answered {}{hint}", status.as_u16()),
            retry_after: Duration::from_secs(seconds.unwrap_or(0)),
        })
    }
}
