//! Sets up the log on standard error: readable on a terminal, JSON lines elsewhere.

use std::io::IsTerminal;

use prometheus::Registry;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::access::AccessLog;
use super::metrics::counter;
use super::sink::Sink;
use crate::config::{self, LogFormat};

/// Writes out what is left when dropped.
pub struct Logs {
    sink: &'static Sink,
    pub access: Option<AccessLog>,
}

impl Logs {
    pub fn start(settings: &config::Log, registry: &Registry) -> anyhow::Result<Self> {
        let dropped = counter(
            registry,
            "log_lines_dropped_total",
            "Log lines lost because standard error was not read.",
        );
        let sink = Sink::start(dropped)?;
        let terminal = std::io::stderr().is_terminal();
        let json = settings.format == LogFormat::Json || (settings.format == LogFormat::Auto && !terminal);
        // Only our own events: libraries log headers and SQL at their verbose levels.
        let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), settings.level);
        let lines = tracing_subscriber::fmt::layer().with_writer(move || sink).with_target(false);
        let lines = match json {
            true => lines.json().flatten_event(true).with_current_span(false).with_span_list(false).boxed(),
            false => lines.with_ansi(terminal && std::env::var_os("NO_COLOR").is_none()).boxed(),
        };
        tracing_subscriber::registry().with(lines).with(ours).try_init()?;
        Ok(Self { sink, access: settings.access.then_some(AccessLog { sink, json }) })
    }
}

impl Drop for Logs {
    fn drop(&mut self) {
        self.sink.flush();
    }
}
