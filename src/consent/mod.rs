//! The browser flow by which a customer connects, and its pages.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use prometheus::Registry;

use crate::tokens::Tokens;
use crate::web::Rules;

/// This listener faces the internet.
pub const RULES: Rules = Rules {
    connections: 512,
    header_size: 32 << 10,
    header_time: Duration::from_secs(10),
    keep_alive: Duration::from_secs(75),
    write_time: Duration::from_secs(10),
    silence: Duration::from_secs(90),
};

pub struct Consent {}

impl Consent {
    /// `address` is the consent listener's, unless it is off.
    pub fn new(_tokens: Arc<Tokens>, _address: Option<SocketAddr>, _registry: &Registry) -> Arc<Self> {
        Arc::new(Self {})
    }

    pub fn router(self: &Arc<Self>) -> Router {
        Router::new()
    }
}
