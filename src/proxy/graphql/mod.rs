//! Tells a GraphQL query, which is safe to send again, from anything else.

pub mod operation;

use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderValue, Method};

use crate::web::is_media_type;

/// Whether the request can be shown to change nothing. A URL's query could name another operation, and so
/// could the same bytes read as a form.
pub(super) fn is_query(request: &Parts, body: &[u8]) -> bool {
    let is_json = |kind: &HeaderValue| is_media_type(kind, "application/json");
    request.method == Method::POST
        && request.headers.get_all(CONTENT_TYPE).iter().all(is_json)
        && request.uri.query().is_none()
        && !request.headers.contains_key(CONTENT_ENCODING)
        && operation::only_queries(body)
}
