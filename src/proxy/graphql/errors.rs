//! Finds the error codes in a GraphQL reply.

use std::io::Read;
use std::sync::LazyLock;

use memchr::memmem::Finder;
use serde_json::Value;

const MOST_DECODED: usize = 256 << 10;
const MOST_CODES: usize = 100;

static ERRORS_KEY: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(b"\"errors\""));

#[derive(Debug, PartialEq, Eq)]
pub struct Errors {
    /// An error without a code has the empty one.
    pub codes: Vec<String>,
    has_data: bool,
}

/// What a reply says against the token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Complaint {
    Unauthenticated,
    Forbidden,
}

impl Errors {
    /// `None` if the reply has no errors or cannot be read. Without the word `errors` it is not even parsed.
    pub fn read(body: &[u8], coding: Option<&[u8]>) -> Option<Self> {
        let decoded;
        let json = match coding {
            None => body,
            Some(coding) => {
                decoded = decode(body, coding)?;
                &decoded
            }
        };
        ERRORS_KEY.find(json)?;
        let reply: Value = serde_json::from_slice(json).ok()?;
        let results = reply.as_array().map_or(std::slice::from_ref(&reply), Vec::as_slice);
        let errors = results.iter().filter_map(|result| result["errors"].as_array()).flatten();
        let code = |error: &Value| error["extensions"]["code"].as_str().unwrap_or_default().to_owned();
        let codes: Vec<String> = errors.take(MOST_CODES).map(code).collect();
        let has_data = results.iter().any(|result| match &result["data"] {
            Value::Object(fields) => fields.values().any(|field| !field.is_null()),
            other => !other.is_null(),
        });
        (!codes.is_empty()).then_some(Self { codes, has_data })
    }

    pub fn complaint(&self) -> Option<Complaint> {
        let has = |wanted: &str| self.codes.iter().any(|code| code == wanted);
        if has("UNAUTHENTICATED") && !self.has_data {
            Some(Complaint::Unauthenticated)
        } else {
            has("FORBIDDEN").then_some(Complaint::Forbidden)
        }
    }
}

fn decode(body: &[u8], coding: &[u8]) -> Option<Vec<u8>> {
    let decoder: Box<dyn Read> = match coding.to_ascii_lowercase().as_slice() {
        b"identity" => Box::new(body),
        b"gzip" | b"x-gzip" => Box::new(flate2::bufread::MultiGzDecoder::new(body)),
        b"deflate" => Box::new(flate2::bufread::ZlibDecoder::new(body)),
        // This first byte announces a window of up to 1 GiB, which is not part of `br` (RFC 7932).
        b"br" if body.first() != Some(&0x11) => Box::new(brotli_decompressor::Decompressor::new(body, 4096)),
        b"zstd" => Box::new(zstd(body)?),
        _ => return None,
    };
    let mut decoded = Vec::new();
    decoder.take(MOST_DECODED as u64 + 1).read_to_end(&mut decoded).ok()?;
    (decoded.len() <= MOST_DECODED).then_some(decoded)
}

/// RFC 9659 limits the window of the `zstd` content coding to 8 MiB.
fn zstd(body: &[u8]) -> Option<impl Read> {
    ruzstd::decoding::StreamingDecoder::new_with_max_window_size(body, 8 << 20).ok()
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn complaint(json: &str) -> Option<Complaint> {
        Errors::read(json.replace("UN", r#"{"extensions":{"code":"UNAUTHENTICATED"}}"#).as_bytes(), None)?
            .complaint()
    }

    #[test]
    fn unauthenticated_counts_only_without_data() {
        for json in [
            r#"{"errors":[UN]}"#,
            r#"{"data":null,"errors":[{},UN]}"#,
            r#"{"data":{"a":null},"errors":[UN]}"#,
            r#"[{"errors":[UN]}]"#,
        ] {
            assert_eq!(complaint(json), Some(Complaint::Unauthenticated), "{json}");
        }
        for json in [
            r#"{"data":{"a":1},"errors":[UN]}"#,
            r#"{"data":{"errors":[UN]}}"#,
            r#"[{"errors":[UN]},{"data":{"a":1}}]"#,
            r#"{"errors":"#,
        ] {
            assert_eq!(complaint(json), None, "{json}");
        }
    }

    #[test]
    fn a_reply_that_decodes_to_too_much_is_not_read() {
        let gzip = |padding: usize| {
            let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            write!(encoder, r#"{{"errors":[{{}}]}}{}"#, " ".repeat(padding)).unwrap();
            encoder.finish().unwrap()
        };
        assert!(Errors::read(&gzip(1000), Some(b"gzip")).is_some());
        assert!(Errors::read(&gzip(MOST_DECODED), Some(b"gzip")).is_none());
    }
}
