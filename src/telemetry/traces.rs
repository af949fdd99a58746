//! OpenTelemetry spans over OTLP/HTTP, set by the standard `OTEL_*` variables.
//!
//! A call only notes its times. Its spans are made from them once it has ended.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use http::{HeaderValue, Uri};
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{Span, SpanKind, Status, TraceContextExt, Tracer, TracerProvider};
use opentelemetry::{Context, KeyValue};
use opentelemetry_otlp::{WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};

use super::access::Access;
use super::export::Watched;
use crate::base::Moment;
use crate::config::{self, Env};

/// When a call waited for a token, and when it was with Indeed. A replayed call has two of each.
#[derive(Default)]
pub struct Timeline {
    token_waits: [Option<(Moment, Moment)>; 2],
    upstream: [Option<(Moment, Moment)>; 2],
    sending_since: Option<Moment>,
}

impl Timeline {
    pub fn waited_for_token(&mut self, from: Moment, to: Moment) {
        self.end(from);
        add(&mut self.token_waits, from, to);
    }

    pub fn sending(&mut self, now: Moment) {
        self.sending_since.get_or_insert(now);
    }

    pub fn end(&mut self, now: Moment) {
        if let Some(since) = self.sending_since.take() {
            add(&mut self.upstream, since, now);
        }
    }

    pub fn token_wait(&self) -> Duration {
        self.token_waits.iter().flatten().map(|(from, to)| to.since(*from)).sum()
    }

    pub fn upstream(&self) -> Duration {
        self.upstream.iter().flatten().map(|(from, to)| to.since(*from)).sum()
    }
}

fn add(periods: &mut [Option<(Moment, Moment)>; 2], from: Moment, to: Moment) {
    periods[usize::from(periods[0].is_some())] = Some((from, to));
}

/// The caller's W3C trace context.
pub struct Parent<'a> {
    pub traceparent: Option<&'a HeaderValue>,
    pub tracestate: Option<&'a HeaderValue>,
}

/// Whether the environment asks for traces. It fails if they could never be sent.
pub fn are_wanted(env: &Env) -> config::Result<bool> {
    let endpoint = otlp_variable(env, "ENDPOINT");
    let wanted = env.get("OTEL_TRACES_EXPORTER").map_or(endpoint.is_some(), |names| names.contains("otlp"));
    if !wanted || env.get("OTEL_SDK_DISABLED").is_some_and(|flag| flag.eq_ignore_ascii_case("true")) {
        return Ok(false);
    }
    if otlp_variable(env, "PROTOCOL").is_some_and(|protocol| protocol != "http/protobuf") {
        let why =
            "OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf. Collectors usually take it on port 4318";
        return Err(config::Error(why.into()));
    }
    // The SDK would pass over an endpoint that it cannot read, and send to its default one.
    let is_url =
        |text: &str| text.parse::<Uri>().is_ok_and(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
    if endpoint.is_some_and(|endpoint| !is_url(endpoint)) {
        let why = "OTEL_EXPORTER_OTLP_ENDPOINT must be a full URL, such as http://localhost:4318";
        return Err(config::Error(why.into()));
    }
    Ok(true)
}

/// The variable for traces, or else the one for all signals.
fn otlp_variable<'a>(env: &'a Env, name: &str) -> Option<&'a str> {
    env.get(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| env.get(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

pub struct Traces {
    provider: SdkTracerProvider,
    tracer: SdkTracer,
}

impl Traces {
    /// `None` unless the environment asks for traces. Call it outside any runtime: the exporter blocks.
    pub fn start(env: &Env, tls: &rustls::ClientConfig) -> config::Result<Option<Self>> {
        if !are_wanted(env)? {
            return Ok(None);
        }
        let unusable = |error: &dyn std::fmt::Display| {
            config::Error(format!("the OTEL_* variables are unusable: {error}"))
        };
        let timeout = Duration::from_millis(
            otlp_variable(env, "TIMEOUT").and_then(|ms| ms.parse().ok()).unwrap_or(10_000),
        );
        let client = reqwest::blocking::Client::builder()
            .tls_backend_preconfigured(tls.clone())
            .timeout(timeout)
            .build();
        let exporter = opentelemetry_otlp::SpanExporter::builder()
            .with_http()
            .with_protocol(opentelemetry_otlp::Protocol::HttpBinary)
            .with_http_client(client.map_err(|error| unusable(&error))?)
            .build()
            .map_err(|error| unusable(&error))?;
        let mut resource =
            Resource::builder().with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
        let named = env.get("OTEL_SERVICE_NAME").is_some()
            || env.get("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|all| all.contains("service.name="));
        if !named {
            resource = resource.with_service_name("indeed-broker");
        }
        let provider = SdkTracerProvider::builder()
            .with_batch_exporter(Watched::new(exporter))
            .with_resource(resource.build())
            .build();
        Ok(Some(Self { tracer: provider.tracer("indeed-broker"), provider }))
    }

    pub fn record(&self, call: &Access<'_>, parent: &Parent<'_>, started: Moment, timeline: &Timeline) {
        let headers = [("traceparent", parent.traceparent), ("tracestate", parent.tracestate)];
        let headers: HashMap<String, String> = headers
            .into_iter()
            .filter_map(|(name, value)| Some((name.into(), value?.to_str().ok()?.into())))
            .collect();
        let parent = TraceContextPropagator::new().extract_with_context(&Context::new(), &headers);
        let began = SystemTime::now() - call.duration;
        // A span's name must come from a small set, and a method need not.
        let method = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"]
            .into_iter()
            .find(|known| *known == call.method);
        let builder = self
            .tracer
            .span_builder(method.unwrap_or("HTTP"))
            .with_kind(SpanKind::Server)
            .with_start_time(began);
        let mut span = builder.start_with_context(&self.tracer, &parent);
        if !span.is_recording() {
            return;
        }
        span.set_attributes(attributes(call, method.unwrap_or("_OTHER")));
        if call.status >= 500 {
            span.set_status(Status::error(call.error.unwrap_or_default().to_owned()));
        }
        let context = parent.with_span(span);
        let children = [
            ("token wait", SpanKind::Internal, &timeline.token_waits),
            ("upstream", SpanKind::Client, &timeline.upstream),
        ];
        for (name, kind, periods) in children {
            for (from, to) in periods.iter().flatten() {
                let builder = self
                    .tracer
                    .span_builder(name)
                    .with_kind(kind.clone())
                    .with_start_time(began + from.since(started));
                builder
                    .start_with_context(&self.tracer, &context)
                    .end_with_timestamp(began + to.since(started));
            }
        }
        context.span().end_with_timestamp(began + call.duration);
    }

    /// Sends what is queued, but does not wait long for a collector.
    pub fn flush(&self) {
        let _ = self.provider.shutdown_with_timeout(Duration::from_secs(2));
    }
}

fn attributes(call: &Access<'_>, method: &'static str) -> Vec<KeyValue> {
    let optional = [
        ("indeed_broker.caller", call.caller),
        ("indeed_broker.app", call.app),
        ("indeed_broker.employer", call.employer),
        ("indeed_broker.cache", call.cache),
        ("indeed_broker.indeed_error", call.indeed_error),
        ("error.type", call.error),
    ];
    let always = [
        KeyValue::new("http.request.method", method),
        KeyValue::new("url.path", call.path.chars().take(512).collect::<String>()),
        KeyValue::new("http.response.status_code", i64::from(call.status)),
        KeyValue::new("indeed_broker.replayed", call.replayed),
    ];
    optional
        .into_iter()
        .filter_map(|(name, value)| Some(KeyValue::new(name, value?.to_owned())))
        .chain(always)
        .collect()
}
