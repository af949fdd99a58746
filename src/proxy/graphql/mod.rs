//! Indeed's GraphQL API reports most errors, a rejected token too, with status 200.

pub mod errors;
pub mod operation;

use std::time::Duration;

use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderValue, Method, Response};

pub use errors::Complaint;
use errors::Errors;

use super::reply::ReplyBody;

/// An error reply is small and comes at once. A larger or slower reply passes unread.
const MOST_BYTES: usize = 32 << 10;
const PATIENCE: Duration = Duration::from_millis(250);

pub(super) async fn errors_in(response: &mut Response<ReplyBody>) -> Option<Errors> {
    let length =
        response.headers().get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
    if length.is_some_and(|length| length > MOST_BYTES) {
        return None;
    }
    let coding = response.headers().get(CONTENT_ENCODING).cloned();
    let body = response.body_mut().peek(MOST_BYTES, PATIENCE).await?;
    Errors::read(body, coding.as_ref().map(HeaderValue::as_bytes))
}

/// Whether the request can be shown to change nothing. A URL's query could name another operation, and so
/// could the same bytes read as a form.
pub(super) fn is_query(request: &Parts, body: &[u8]) -> bool {
    let is_json = |kind: &HeaderValue| {
        let essence = kind.as_bytes().split(|byte| *byte == b';').next().unwrap_or_default();
        essence.trim_ascii().eq_ignore_ascii_case(b"application/json")
    };
    request.method == Method::POST
        && request.headers.get_all(CONTENT_TYPE).iter().all(is_json)
        && request.uri.query().is_none()
        && !request.headers.contains_key(CONTENT_ENCODING)
        && operation::only_queries(body)
}
