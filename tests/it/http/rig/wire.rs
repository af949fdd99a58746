//! Just enough of HTTP/1.1 and of HTTP/2's frames (RFC 9113 section 6) to misbehave on purpose.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Io, soon};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
/// Also ACK, in SETTINGS and PING.
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;

/// An HTTP/1.1 head, with its empty line.
pub async fn read_head(io: &mut impl Io) -> String {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(soon("a head comes", io.read_u8()).await.expect("a whole head"));
    }
    String::from_utf8(head).unwrap()
}

/// What comes until the connection ends, and whether it ended cleanly.
pub async fn read_to_close(io: &mut impl Io) -> (String, io::Result<usize>) {
    let mut bytes = Vec::new();
    let end = soon("the connection closes", io.read_to_end(&mut bytes)).await;
    (String::from_utf8_lossy(&bytes).into(), end)
}

/// The server's end of an HTTP/2 connection. It answers pings only while a test waits for a request.
pub struct Frames(pub Box<dyn Io>);

impl Frames {
    pub async fn accept(mut io: Box<dyn Io>) -> Self {
        io.read_exact(&mut [0; 24]).await.unwrap();
        let mut frames = Self(io);
        frames.write(SETTINGS, 0, 0, &[]).await;
        frames
    }

    async fn write(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let length = (payload.len() as u32).to_be_bytes();
        self.0
            .write_all(&[&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat())
            .await
            .unwrap();
        self.0.flush().await.unwrap();
    }

    async fn read(&mut self) -> (u8, u8, u32, Vec<u8>) {
        let first = soon("a frame comes", self.0.read_u32()).await.expect("a frame");
        let (flags, stream) = (self.0.read_u8().await.unwrap(), self.0.read_u32().await.unwrap());
        let mut payload = vec![0; first as usize >> 8];
        self.0.read_exact(&mut payload).await.unwrap();
        (first as u8, flags, stream, payload)
    }

    /// The stream id and body of the next whole request. Requests must not overlap.
    pub async fn request(&mut self) -> (u32, String) {
        let mut body = String::new();
        loop {
            let (kind, flags, stream, payload) = self.read().await;
            match (kind, flags & END_STREAM) {
                (SETTINGS, 0) => self.write(SETTINGS, END_STREAM, 0, &[]).await,
                (PING, 0) => self.write(PING, END_STREAM, 0, &payload).await,
                (DATA, _) => body.push_str(std::str::from_utf8(&payload).unwrap()),
                _ => {}
            }
            if matches!(kind, DATA | HEADERS) && flags & END_STREAM != 0 {
                return (stream, body);
            }
        }
    }

    /// Waits until the peer has read all that was written so far.
    pub async fn settle(&mut self) {
        self.write(PING, 0, 0, &[0; 8]).await;
        while !matches!(self.read().await, (PING, END_STREAM, ..)) {}
    }

    /// Status 200, from HPACK's static table, and maybe a `content-length`.
    pub async fn head(&mut self, stream: u32, length: Option<usize>) {
        let mut block = vec![0x88];
        if let Some(length) = length.map(|length| length.to_string()) {
            block.extend([0x0f, 0x0d, length.len() as u8].into_iter().chain(length.bytes()));
        }
        self.write(HEADERS, END_HEADERS, stream, &block).await;
    }

    pub async fn data(&mut self, stream: u32, text: &str, last: bool) {
        self.write(DATA, u8::from(last), stream, text.as_bytes()).await;
    }

    pub async fn ok(&mut self, stream: u32) {
        self.head(stream, None).await;
        self.data(stream, "ok", true).await;
    }

    pub async fn reset(&mut self, stream: u32, reason: h2::Reason) {
        self.write(RST_STREAM, 0, stream, &u32::from(reason).to_be_bytes()).await;
    }

    pub async fn go_away(&mut self, last_stream: u32, reason: h2::Reason) {
        self.write(GOAWAY, 0, 0, &[last_stream.to_be_bytes(), u32::from(reason).to_be_bytes()].concat())
            .await;
    }
}
