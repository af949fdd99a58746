//! Follows secret files, keys and certificates. A new value that is bad leaves the old one in force.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use prometheus::{IntGauge, Registry};

use crate::base::Secret;
use crate::config::{AppIndex, LiveSecret, StoreUrl};
use crate::store;
use crate::telemetry::metrics::gauge;
use crate::tokens::Tokens;
use crate::web::Certificate;

/// Polling also sees the swap of a symbolic link, by which Kubernetes updates a mounted Secret.
const INTERVAL: Duration = Duration::from_secs(1);

/// What must agree to a new value, or hear of it.
#[derive(Clone, Copy)]
enum Role {
    Plain,
    ClientSecret(AppIndex),
    StoreKeys,
    StoreUrl,
}

pub fn start(
    tokens: Arc<Tokens>,
    admin_token: Arc<LiveSecret>,
    certificates: Vec<Arc<Certificate>>,
    registry: &Registry,
) {
    let settings = &tokens.settings;
    let mut secrets = vec![(admin_token, Role::Plain), (tokens.store.key_source().clone(), Role::StoreKeys)];
    secrets.extend(
        settings
            .apps
            .iter()
            .filter_map(|app| Some((app.client_secret.clone()?, Role::ClientSecret(app.index)))),
    );
    secrets.extend(settings.callers.iter().map(|caller| (caller.key.clone(), Role::Plain)));
    secrets.extend(settings.webhook.iter().map(|webhook| (webhook.secret.clone(), Role::Plain)));
    if let StoreUrl::Postgres(url) = &settings.store.url {
        secrets.push((url.clone(), Role::StoreUrl));
    }
    let mut faults = Faults {
        current: HashMap::new(),
        gauge: gauge(
            registry,
            "unusable_secret_files",
            "Secret, key and certificate files whose new content is not in force.",
        ),
    };
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(INTERVAL).await;
            for (secret, role) in &secrets {
                faults.note(secret.name(), reload(&tokens, secret, *role).await);
            }
            for certificate in &certificates {
                faults.note(&certificate.name, certificate.reload());
            }
        }
    });
}

/// Returns whether a new value took effect.
async fn reload(tokens: &Arc<Tokens>, secret: &LiveSecret, role: Role) -> Result<bool, String> {
    let Some(value) = secret.changed()? else { return Ok(false) };
    apply(tokens, secret, value, role).await.map_err(|error| error.to_string())?;
    Ok(true)
}

async fn apply(tokens: &Arc<Tokens>, secret: &LiveSecret, value: Secret, role: Role) -> store::Result<()> {
    match role {
        Role::StoreKeys => tokens.store.use_keys(&value).await?,
        Role::StoreUrl => tokens.store.use_url(&value).await?,
        Role::Plain | Role::ClientSecret(_) => {}
    }
    secret.set(value);
    if let Role::ClientSecret(app) = role {
        let tokens = tokens.clone();
        tokio::spawn(async move {
            while tokens.credentials_changed(&tokens.settings.apps[app]).await.is_err() {
                tokio::time::sleep(INTERVAL).await;
            }
        });
    }
    Ok(())
}

/// Says each fault once, not every second.
struct Faults {
    current: HashMap<String, String>,
    gauge: IntGauge,
}

impl Faults {
    fn note(&mut self, setting: &str, outcome: Result<bool, String>) {
        match outcome {
            Ok(changed) => {
                self.current.remove(setting);
                if changed {
                    tracing::info!(setting, "a new value is in force");
                }
            }
            Err(error) if self.current.get(setting) != Some(&error) => {
                tracing::error!(setting, error, "the new value is unusable; the old one stays in force");
                self.current.insert(setting.into(), error);
            }
            Err(_) => {}
        }
        self.gauge.set(self.current.len() as i64);
    }
}
