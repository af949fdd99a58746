//! A webhook receiver that records what arrives and answers as a test tells it.

use std::sync::{Arc, Mutex, Weak};

use axum::Router;
use http::{HeaderMap, StatusCode, Uri};
use serde_json::Value;
use tokio::sync::watch;

use crate::harness::{Setup, eventually};

pub const SECRET: &str = "whsec_YS1zaWduaW5nLWtleS1mb3ItdGhlLXRlc3RzLW9ubHkh";
/// The part of the URL that must stay out of the log.
pub const URL_SECRET: &str = "hunter2";

#[derive(Clone, Debug)]
pub struct Delivery {
    pub path: String,
    pub headers: HeaderMap,
    pub body: String,
    /// Alive while the sender waits for the answer.
    waiting: Weak<()>,
    /// Whether the same message was already under way when this one arrived.
    pub overlapped: bool,
}

pub struct Receiver {
    url: String,
    seen: Arc<Mutex<Vec<Delivery>>>,
    status: watch::Sender<Option<u16>>,
}

impl Receiver {
    /// Without a status, requests hang until [`Self::answer`] gives one.
    pub async fn start(status: Option<u16>) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/hooks?key={URL_SECRET}", listener.local_addr().unwrap());
        let (seen, (status, mut told)) = (Arc::<Mutex<Vec<Delivery>>>::default(), watch::channel(status));
        let record = seen.clone();
        let handle = move |uri: Uri, headers: HeaderMap, body: String| async move {
            let waiting = Arc::new(());
            {
                let mut record = record.lock().unwrap();
                let overlapped =
                    record.iter().any(|other| other.body == body && other.waiting.strong_count() > 0);
                let (path, waiting) = (uri.path().into(), Arc::downgrade(&waiting));
                record.push(Delivery { path, headers, body, waiting, overlapped });
            }
            let status = told.wait_for(Option::is_some).await.ok().and_then(|status| *status).unwrap_or(500);
            (StatusCode::from_u16(status).unwrap(), [("location", "/elsewhere")])
        };
        tokio::spawn(axum::serve(listener, Router::new().fallback(handle)).into_future());
        Self { url, seen, status }
    }

    pub fn configure(&self, setup: Setup) -> Setup {
        setup.set("webhook.url", &self.url).set("webhook.secret", SECRET).with_test_clock()
    }

    pub fn answer(&self, status: u16) {
        self.status.send_replace(Some(status));
    }

    pub fn seen(&self) -> Vec<Delivery> {
        self.seen.lock().unwrap().clone()
    }

    pub async fn wait_for(&self, count: usize) -> Vec<Delivery> {
        eventually("the webhooks arrive", async || Some(self.seen()).filter(|seen| seen.len() >= count)).await
    }
}

impl Delivery {
    pub fn header(&self, name: &str) -> &str {
        self.headers[name].to_str().unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}
