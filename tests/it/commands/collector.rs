//! An OTLP/HTTP endpoint that keeps the spans it gets, with just enough protobuf to read them.

use std::collections::HashMap;
use std::io::Read;
use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, StatusCode};
use bytes::Bytes;
use flate2::read::GzDecoder;
use tokio::sync::watch;

use crate::harness::eventually;

#[derive(Clone, Debug)]
pub struct Span {
    pub trace: String,
    pub id: String,
    pub parent: String,
    pub state: String,
    pub name: String,
    pub kind: u64,
    pub start_ns: u64,
    pub end_ns: u64,
    pub is_error: bool,
    /// The span's own, and its resource's.
    pub attributes: HashMap<String, String>,
}

#[derive(Default)]
pub struct Received {
    pub headers: Vec<HeaderMap>,
    pub spans: Vec<Span>,
}

pub struct Collector {
    pub url: String,
    pub received: Arc<Mutex<Received>>,
    /// What it answers. With `None` it holds its answers back.
    pub status: watch::Sender<Option<StatusCode>>,
}

impl Collector {
    pub async fn start() -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (status, answer) = watch::channel(Some(StatusCode::OK));
        let collector = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            received: Arc::default(),
            status,
        };
        let received = collector.received.clone();
        let take = move |headers: HeaderMap, body: Bytes| {
            let (mut received, mut answer) = (received.lock().unwrap(), answer.clone());
            let mut body = body.to_vec();
            if headers.get("content-encoding").is_some_and(|coding| coding == "gzip") {
                GzDecoder::new(&std::mem::take(&mut body)[..]).read_to_end(&mut body).unwrap();
            }
            received.headers.push(headers);
            received.spans.extend(spans_in(Message(&body)));
            async move {
                answer.wait_for(Option::is_some).await.ok().and_then(|status| *status).unwrap_or_default()
            }
        };
        let app = axum::Router::new().route("/v1/traces", axum::routing::post(take));
        tokio::spawn(axum::serve(listener, app).into_future());
        collector
    }

    /// The spans of `trace` in the order of their starts, once there are `count`.
    pub async fn trace(&self, trace: &str, count: usize) -> Vec<Span> {
        eventually("the spans arrive", async || {
            let mut spans = self.received.lock().unwrap().spans.clone();
            spans.retain(|span| span.trace == trace);
            spans.sort_by_key(|span| (span.kind != 2, span.start_ns));
            (spans.len() >= count).then_some(spans)
        })
        .await
    }
}

/// The numbers are those of the fields in OTLP's trace.proto and common.proto.
fn spans_in(request: Message<'_>) -> Vec<Span> {
    let mut spans = Vec::new();
    for resource in request.all(1) {
        for span in resource.all(2).into_iter().flat_map(|scope| scope.all(2)) {
            let attribute = |pair: Message<'_>| {
                let value = pair.one(2);
                let number = || value.number(2).max(value.number(3)).to_string();
                (pair.text(1), value.all(1).first().map_or_else(number, |_| value.text(1)))
            };
            let hex = |field| span.one(field).0.iter().map(|byte| format!("{byte:02x}")).collect();
            spans.push(Span {
                trace: hex(1),
                id: hex(2),
                state: span.text(3),
                parent: hex(4),
                name: span.text(5),
                kind: span.number(6),
                start_ns: span.number(7),
                end_ns: span.number(8),
                is_error: span.one(15).number(3) == 2,
                attributes: resource.one(1).all(1).into_iter().chain(span.all(9)).map(attribute).collect(),
            });
        }
    }
    spans
}

#[derive(Clone, Copy)]
struct Message<'a>(&'a [u8]);

impl Message<'_> {
    /// Each value of `field`, as a number and as bytes.
    fn values(self, field: u64) -> Vec<(u64, Self)> {
        let (mut rest, mut found) = (self.0, Vec::new());
        while !rest.is_empty() {
            let key = varint(&mut rest);
            let (number, length) = match key & 7 {
                0 => (varint(&mut rest), 0),
                1 => (u64::from_le_bytes(*rest.first_chunk().unwrap()), 8),
                2 => (0, varint(&mut rest) as usize),
                _ => (0, 4),
            };
            let bytes = rest.split_off(..length).unwrap();
            found.extend((key >> 3 == field).then_some((number, Self(bytes))));
        }
        found
    }

    fn all(self, field: u64) -> Vec<Self> {
        self.values(field).into_iter().map(|(_, message)| message).collect()
    }

    fn one(self, field: u64) -> Self {
        self.all(field).pop().unwrap_or(Self(&[]))
    }

    fn text(self, field: u64) -> String {
        String::from_utf8_lossy(self.one(field).0).into()
    }

    fn number(self, field: u64) -> u64 {
        self.values(field).pop().map_or(0, |(number, _)| number)
    }
}

fn varint(rest: &mut &[u8]) -> u64 {
    let length = 1 + rest.iter().position(|byte| byte & 0x80 == 0).unwrap();
    rest.split_off(..length)
        .unwrap()
        .iter()
        .rev()
        .fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f))
}
