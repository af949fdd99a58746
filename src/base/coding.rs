//! Undoes an HTTP content coding, with a bound on the result.

use std::borrow::Cow;
use std::io::{self, Read};

use ruzstd::decoding::{FrameDecoder, StreamingDecoder};

const MAX_CODINGS: usize = 3;

/// `None` if the coding is unknown, the data is not valid in it, or the result is larger than `max` bytes.
pub fn decode<'a>(body: &'a [u8], coding: Option<&[u8]>, max: usize) -> Option<Cow<'a, [u8]>> {
    let Some(coding) = coding else { return Some(body.into()) };
    let (decoded, is_whole) = decode_some(body, coding, max);
    (is_whole && decoded.len() <= max).then_some(decoded.into())
}

/// As much as can be decoded, up to one byte past `max`, and whether there was no error. `codings` may be a list.
pub fn decode_some(body: &[u8], codings: &[u8], max: usize) -> (Vec<u8>, bool) {
    let (mut data, mut is_whole) = (Cow::from(body), true);
    let mut codings =
        codings.rsplit(|byte| *byte == b',').map(<[u8]>::trim_ascii).filter(|name| !name.is_empty());
    for coding in codings.by_ref().take(MAX_CODINGS) {
        let mut decoded = Vec::new();
        let read =
            decoder(&data, coding).map(|decoder| decoder.take(max as u64 + 1).read_to_end(&mut decoded));
        is_whole &= matches!(read, Some(Ok(_)));
        data = decoded.into();
    }
    (data.into_owned(), is_whole && codings.next().is_none())
}

fn decoder<'a>(body: &'a [u8], coding: &[u8]) -> Option<Box<dyn Read + 'a>> {
    let is_zlib = matches!(body, [first, second, ..] if first & 15 == 8 && u16::from_be_bytes([*first, *second]) % 31 == 0);
    Some(match coding.to_ascii_lowercase().as_slice() {
        b"identity" => Box::new(body),
        b"gzip" | b"x-gzip" => Box::new(flate2::bufread::MultiGzDecoder::new(body)),
        b"deflate" if is_zlib => Box::new(flate2::bufread::ZlibDecoder::new(body)),
        // Some servers leave out the zlib wrapper (RFC 9110 section 8.4.1.2).
        b"deflate" => Box::new(flate2::bufread::DeflateDecoder::new(body)),
        // This first byte announces a window of up to 1 GiB, which is not part of `br` (RFC 7932).
        b"br" if body.first() != Some(&0x11) => Box::new(brotli_decompressor::Decompressor::new(body, 4096)),
        b"zstd" => Box::new(ZstdFrames { rest: body, frame: None }),
        _ => return None,
    })
}

/// A `zstd` body is any number of frames, and the decoder reads only one.
struct ZstdFrames<'a> {
    rest: &'a [u8],
    frame: Option<StreamingDecoder<&'a [u8], FrameDecoder>>,
}

impl Read for ZstdFrames<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if let Some(frame) = &mut self.frame {
                let count = frame.read(buffer)?;
                self.rest = frame.get_ref();
                if count > 0 || buffer.is_empty() || self.rest.is_empty() {
                    return Ok(count);
                }
            }
            // RFC 9659 limits the window of this content coding to 8 MiB.
            let frame = StreamingDecoder::new_with_max_window_size(self.rest, 8 << 20);
            self.frame = Some(frame.map_err(io::Error::other)?);
        }
    }
}
