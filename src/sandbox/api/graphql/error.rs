//! GraphQL errors, each with a code in `extensions`.

use apollo_compiler::diagnostic::Diagnostic;
use apollo_compiler::response::GraphQLError;
use apollo_compiler::validation::DiagnosticData;
use serde_json::{Value, json};

/// A message may quote the request.
const MAX_MESSAGE_BYTES: usize = 1000;
const MAX_DIAGNOSTICS: usize = 10;

/// What Job Sync says of a bad token, and of a missing permission too.
pub(super) const NOT_AUTHORIZED: &str = "Client is not authorized";

pub(super) struct Error {
    pub(super) code: &'static str,
    pub(super) message: String,
}

impl Error {
    pub(super) fn new(code: &'static str, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }

    pub(super) fn bad_input(message: impl Into<String>) -> Self {
        Self::new("BAD_USER_INPUT", message)
    }

    /// The library passes on only a field error's text, so the code travels in it. See [`entry_of_field`].
    pub(super) fn encode(&self) -> String {
        format!("{} {}", self.code, self.message)
    }
}

/// The errors of a request that gives no data.
pub(super) struct Errors(Vec<Value>);

impl Errors {
    pub(super) fn of_library(code: &str, error: GraphQLError) -> Self {
        Self(vec![entry(code, error)])
    }

    pub(super) fn of_diagnostics<'a>(
        code: &str,
        all: impl Iterator<Item = Diagnostic<'a, DiagnosticData>>,
    ) -> Self {
        Self(all.take(MAX_DIAGNOSTICS).map(|diagnostic| entry(code, diagnostic.to_json())).collect())
    }

    pub(super) fn response(self) -> Value {
        json!({ "data": null, "errors": self.0 })
    }
}

impl From<Error> for Errors {
    fn from(Error { code, message }: Error) -> Self {
        Self::of_library(code, GraphQLError::new(message, None, &Default::default()))
    }
}

/// An error that the library itself raised means that the sandbox's data does not fit the schema.
pub(super) fn entry_of_field(mut error: GraphQLError) -> Value {
    let message = std::mem::take(&mut error.message);
    let ours = message.strip_prefix("resolver error: ").and_then(|encoded| encoded.split_once(' '));
    let (code, message) = ours.unwrap_or(("INTERNAL_SERVER_ERROR", &message));
    entry(code, GraphQLError { message: message.into(), ..error })
}

fn entry(code: &str, mut error: GraphQLError) -> Value {
    error.message.truncate(error.message.floor_char_boundary(MAX_MESSAGE_BYTES));
    let mut entry = json!(error);
    entry["extensions"] = json!({ "code": code });
    entry
}
