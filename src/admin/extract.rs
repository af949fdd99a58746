//! Reads a request's body, query and path, and answers a mistake in them with a problem that names it.

use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use http::request::Parts;
use serde::de::DeserializeOwned;
use utoipa::IntoParams;

use crate::model::GrantId;
use crate::web::{Code, Problem};

const MOST_BYTES: usize = 1 << 20;

/// A JSON body. An empty one counts as `{}`.
pub struct Body<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let bytes = axum::body::to_bytes(request.into_body(), MOST_BYTES).await;
        let bytes = bytes
            .map_err(|_| Problem::new(Code::BodyTooLarge, "The body is over 1 MiB, or was cut short."))?;
        let json = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes).trim_ascii();
        let invalid = |why: String| {
            Problem::new(Code::InvalidRequest, format!("The body is not what this route takes: {why}."))
        };
        // Said here because serde would quote the value, which may be a token.
        if json.first().is_some_and(|first| *first != b'{') {
            return Err(invalid("it must be a JSON object".into()));
        }
        let mut reader = serde_json::Deserializer::from_slice(if json.is_empty() { b"{}" } else { json });
        let value =
            serde_path_to_error::deserialize(&mut reader).map_err(|error| invalid(error.to_string()))?;
        reader.end().map_err(|error| invalid(error.to_string()))?;
        Ok(Self(value))
    }
}

pub struct Query<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let pairs = url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
        let value = serde_path_to_error::deserialize(serde_urlencoded::Deserializer::new(pairs));
        value.map(Self).map_err(|error| {
            Problem::new(Code::InvalidRequest, format!("The query is not what this route takes: {error}."))
        })
    }
}

/// The `{id}` of a grant's route.
#[derive(IntoParams)]
#[into_params(names("id"), parameter_in = Path)]
pub struct GrantPath(#[param(value_type = String, pattern = "^[A-Za-z0-9_-]{1,64}$")] pub GrantId);

impl<S: Send + Sync> FromRequestParts<S> for GrantPath {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        #[derive(serde::Deserialize)]
        struct Named {
            id: GrantId,
        }
        Path::<Named>::from_request_parts(parts, state)
            .await
            .map(|Path(Named { id })| Self(id))
            .map_err(|_| no_such_grant())
    }
}

pub fn no_such_grant() -> Problem {
    Problem::new(Code::NotFound, "No grant has that id. `indeed-broker grants list` shows them.")
}
