//! Undoes an HTTP content coding, with a bound on the result.

use std::borrow::Cow;
use std::io::Read;

/// `None` if the coding is unknown, the data is not valid in it, or the result is larger than `max` bytes.
pub fn decode<'a>(body: &'a [u8], coding: Option<&[u8]>, max: usize) -> Option<Cow<'a, [u8]>> {
    let Some(coding) = coding else { return Some(body.into()) };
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
    decoder.take(max as u64 + 1).read_to_end(&mut decoded).ok()?;
    (decoded.len() <= max).then_some(decoded.into())
}

/// RFC 9659 limits the window of the `zstd` content coding to 8 MiB.
fn zstd(body: &[u8]) -> Option<impl Read> {
    ruzstd::decoding::StreamingDecoder::new_with_max_window_size(body, 8 << 20).ok()
}
