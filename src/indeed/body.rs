//! Reads the JSON body of an OAuth response, whatever a gateway has done to its coding.

use super::describe;
use crate::base::coding;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
const MAX_GUESSED_CODINGS: usize = 3;

/// Reads and decodes up to `max` bytes of a response. What did arrive is returned beside any failure.
pub async fn read_body(response: reqwest::Response, max: usize) -> (Vec<u8>, Option<String>) {
    let codings = response.headers().get_all(http::header::CONTENT_ENCODING).iter();
    let codings = codings.map(|value| value.as_bytes()).collect::<Vec<_>>().join(&b',');
    let (body, failure) = read_encoded(response, max).await;
    let (json, is_whole) = decode(body, &codings, max);
    let failure = match failure {
        _ if json.len() > max => Some(too_large(max)),
        None if !is_whole => Some("its Content-Encoding cannot be decoded".into()),
        failure => failure,
    };
    (without_mark(&json).into(), failure)
}

/// Gateways add, drop and repeat `Content-Encoding`. So where it does not lead to JSON, the bytes decide.
fn decode(mut body: Vec<u8>, codings: &[u8], max: usize) -> (Vec<u8>, bool) {
    let (declared, is_whole) = coding::decode_some(&body, codings, max);
    if declared.len() > max || (is_whole && begins_json(&declared)) {
        return (declared, is_whole);
    }
    for _ in 0..MAX_GUESSED_CODINGS {
        let coding: &[u8] = match body[..] {
            [0x1f, 0x8b, ..] => b"gzip",
            [0x28, 0xb5, 0x2f, 0xfd, ..] => b"zstd",
            [0x78, ..] => b"deflate",
            _ => break,
        };
        body = coding::decode_some(&body, coding, max).0;
    }
    if begins_json(&body) && (body.len() >= declared.len() || !begins_json(&declared)) {
        let is_whole = body.trim_ascii_end().ends_with(b"}");
        return (body, is_whole);
    }
    (declared, is_whole)
}

fn without_mark(body: &[u8]) -> &[u8] {
    body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body)
}

fn begins_json(body: &[u8]) -> bool {
    without_mark(body).trim_ascii_start().starts_with(b"{")
}

fn too_large(max: usize) -> String {
    format!("the response is larger than limits.oauth_reply, {max} bytes")
}

async fn read_encoded(mut response: reqwest::Response, max: usize) -> (Vec<u8>, Option<String>) {
    let mut body = Vec::new();
    loop {
        match response.chunk().await {
            Ok(None) => return (body, None),
            Ok(Some(chunk)) => body.extend_from_slice(&chunk),
            Err(error) => return (body, Some(describe(&error))),
        }
        if body.len() > max {
            return (body, Some(too_large(max)));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::time::Duration;

    use super::*;

    const JSON: &[u8] = br#"{"refresh_token":"new"}"#;

    fn gzip(data: &[u8]) -> Vec<u8> {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        encoder.write_all(data).unwrap();
        encoder.finish().unwrap()
    }

    /// One frame with one uncompressed block.
    fn zstd(data: &[u8]) -> Vec<u8> {
        let length = data.len() as u8;
        [&[0x28, 0xb5, 0x2f, 0xfd, 0x20, length, length << 3 | 1, 0, 0], data].concat()
    }

    async fn received(headers: &str, body: &[u8]) -> (Vec<u8>, Option<String>) {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let headers = format!("HTTP/1.1 200 OK\r\n{headers}\r\nContent-Length: {}\r\n\r\n", body.len());
        let response = [headers.as_bytes(), body].concat();
        std::thread::spawn(move || {
            let mut stream = listener.accept().unwrap().0;
            assert!(stream.read(&mut [0; 4096]).unwrap() > 0);
            stream.write_all(&response).unwrap();
        });
        let provider = rustls::crypto::aws_lc_rs::default_provider().into();
        let tls = rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let tls = tls.unwrap().with_root_certificates(rustls::RootCertStore::empty());
        let client = crate::indeed::http_client(&tls.with_no_client_auth(), None, Duration::from_secs(30));
        read_body(client.unwrap().get(url).send().await.unwrap(), 1000).await
    }

    #[tokio::test]
    async fn a_body_is_decoded_although_its_coding_is_missing_or_wrong() {
        for (coding, body) in [
            ("", gzip(JSON)),
            ("gzip", gzip(&gzip(JSON))),
            ("gzip, gzip", gzip(JSON)),
            ("br", gzip(JSON)),
            ("gzip", [&gzip(JSON), &b"\n"[..]].concat()),
            ("gzip", JSON.into()),
            ("UTF-8", [BYTE_ORDER_MARK, JSON].concat()),
            ("zstd", [zstd(&JSON[..9]), zstd(&JSON[9..])].concat()),
        ] {
            let headers = format!("Content-Encoding: {coding}");
            assert_eq!(received(&headers, &body).await, (JSON.into(), None), "{coding} {body:?}");
        }
    }

    #[tokio::test]
    async fn a_guessed_coding_is_bounded_too() {
        let (_, failure) = received("A: b", &gzip(&[b'{'; 100_000])).await;
        assert_eq!(failure, Some(too_large(1000)));
    }

    #[tokio::test]
    async fn a_body_is_read_behind_malformed_or_many_headers() {
        for headers in ["A: b\r\n c", "A : b", "A(b): c", &["Set-Cookie: a=b"; 120].join("\r\n")] {
            assert_eq!(received(headers, JSON).await, (JSON.into(), None), "{headers}");
        }
    }
}
