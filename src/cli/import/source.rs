//! Reads the import file, and tells its format from its content.

use std::fs::File;
use std::io::{IsTerminal, Read};
use std::path::Path;

use super::cells::{Names, Row};
use super::{Args, delimited, json};
use crate::base::text;

const LARGEST: u64 = 256 << 20;

pub fn read(args: &Args) -> Result<Vec<Row>, String> {
    let file = args.file.as_deref().filter(|path| *path != Path::new("-"));
    let name = file.map_or("standard input".into(), |path| path.display().to_string());
    let bytes = bytes_of(file).map_err(|error| format!("cannot read {name}: {error}"))?;
    parse(&bytes, &Names::of(args)).map_err(|why| format!("cannot import {name}: {why}"))
}

fn bytes_of(file: Option<&Path>) -> std::io::Result<Vec<u8>> {
    let source: Box<dyn Read> = match file {
        Some(path) => Box::new(File::open(path)?),
        None => {
            if std::io::stdin().is_terminal() {
                note!("Paste the refresh token, then press Enter and Ctrl-D.");
            }
            Box::new(std::io::stdin())
        }
    };
    let mut bytes = Vec::new();
    source.take(LARGEST + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn parse(bytes: &[u8], names: &Names) -> Result<Vec<Row>, String> {
    match bytes {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            return Err("it is a workbook or a ZIP archive; save the sheet as CSV".into());
        }
        [0x1f, 0x8b, ..] => return Err("it is compressed; unpack it first".into()),
        _ if bytes.len() as u64 > LARGEST => return Err("it is larger than 256 MiB; split it".into()),
        _ => {}
    }
    // Tokens and ids are ASCII, so the code page of the other columns does not matter.
    let content = text::decode_lossy(bytes)?;
    // The fence around a pasted snippet. Its lines stay, so that the numbers hold.
    let content: String =
        content.split_inclusive('\n').map(|line| if line.starts_with("```") { "\n" } else { line }).collect();
    let opening = content.lines().map(text::trim).find(|line| !line.is_empty() && !json::is_comment(line));
    let rows = match opening.and_then(|line| line.chars().next()) {
        Some('{' | '[') => json::rows(&content, names)?,
        _ => delimited::rows(&content, names)?,
    };
    if rows.iter().all(|row| matches!(row.token, Ok(None))) {
        return Err("it holds no refresh token".into());
    }
    Ok(rows)
}
