//! The operators' commands, the files that they read, the access log and traces.

mod access_log;
mod collector;
pub mod doctor;
mod doctor_employer;
mod doctor_store;
mod grants;
mod import;
mod import_files;
mod reference;
mod saved_files;
mod terminal;
mod traces;
mod warm;

use serde_json::Value;
use tokio::net::TcpSocket;

use crate::harness::Setup;
use crate::harness::setup::Output;

/// The standard output of a command that was given `--json`, after checking its exit code.
#[track_caller]
fn json_of(output: &Output, code: i32) -> Value {
    assert_eq!(output.code, Some(code), "{output:?}");
    serde_json::from_str(&output.stdout).unwrap_or_else(|_| panic!("not JSON: {output:?}"))
}

async fn run_json(setup: &Setup, args: &[&str]) -> Value {
    json_of(&setup.run(&[args, &["--json"]].concat()).await, 0)
}

/// One field of each item of a list, as text.
fn column(list: &Value, field: &str) -> Vec<String> {
    let text = |item: &Value| item[field].as_str().map_or_else(|| item[field].to_string(), Into::into);
    list.as_array().unwrap().iter().map(text).collect()
}

/// An address that refuses connections for as long as the socket is kept.
fn closed_port() -> (TcpSocket, String) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

/// `text` as editors and Windows tools save it.
fn saved_forms(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let windows = text.replace('\n', "\r\n");
    vec![
        ("a byte-order mark", format!("\u{feff}{text}").into()),
        ("CRLF", windows.clone().into()),
        ("CR", text.replace('\n', "\r").into()),
        ("UTF-16LE", utf16(&format!("\u{feff}{windows}"), u16::to_le_bytes)),
        ("UTF-16BE", utf16(&format!("\u{feff}{text}"), u16::to_be_bytes)),
        ("UTF-16 with no mark", utf16(text, u16::to_le_bytes)),
        ("stray spaces", text.lines().map(|line| format!(" \t{line}  \n")).collect::<String>().into()),
        ("no last line end", text.trim_end().into()),
        ("Ctrl-Z at the end", format!("{windows}\u{1a}").into()),
    ]
}
