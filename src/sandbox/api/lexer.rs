//! Splits a GraphQL document into tokens.

use serde_json::Value;

const MAX_TOKENS: usize = 20_000;

#[derive(Clone, PartialEq)]
pub(super) enum Token<'a> {
    Name(&'a str),
    /// A string or a number.
    Literal(Value),
    /// Punctuation; `.` stands for `...`.
    Mark(char),
}

pub(super) fn tokens(mut rest: &str) -> Result<Vec<Token<'_>>, String> {
    let mut tokens = Vec::new();
    while let Some(first) = rest.chars().next() {
        let run = |belongs: fn(char) -> bool| rest.find(|c| !belongs(c)).unwrap_or(rest.len());
        let (length, token) = match first {
            ' ' | '\t' | '\n' | '\r' | ',' | '\u{feff}' => (first.len_utf8(), None),
            '#' => (run(|c| c != '\n' && c != '\r'), None),
            '.' if rest.starts_with("...") => (3, Some(Token::Mark('.'))),
            '!' | '$' | '(' | ')' | ':' | '=' | '@' | '[' | ']' | '{' | '}' => (1, Some(Token::Mark(first))),
            'a'..='z' | 'A'..='Z' | '_' => {
                let length = run(|c| c.is_ascii_alphanumeric() || c == '_');
                (length, Some(Token::Name(&rest[..length])))
            }
            '"' if rest.starts_with(r#"""""#) => {
                let inner = &rest[3..];
                let end = (inner.match_indices(r#"""""#).map(|(at, _)| at))
                    .find(|&at| !inner[..at].ends_with('\\'))
                    .ok_or("A block string does not end.")?;
                (end + 6, Some(Token::Literal(inner[..end].replace(r#"\""""#, r#"""""#).into())))
            }
            // GraphQL writes these as JSON does.
            '"' | '-' | '0'..='9' => {
                let length = match first {
                    '"' => string_length(rest).ok_or("A string does not end.")?,
                    _ => run(|c| c.is_ascii_digit() || "+-.eE".contains(c)),
                };
                let value =
                    serde_json::from_str(&rest[..length]).map_err(|_| "A string or number is malformed.")?;
                (length, Some(Token::Literal(value)))
            }
            other => return Err(format!("Unexpected character {other:?}.")),
        };
        tokens.extend(token);
        if tokens.len() > MAX_TOKENS {
            return Err("The document is too long.".into());
        }
        rest = &rest[length..];
    }
    Ok(tokens)
}

/// The length of the quoted string that `text` starts with, both quotes included.
fn string_length(text: &str) -> Option<usize> {
    let mut escaped = false;
    let closes = |byte: u8| {
        let closes = byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        closes
    };
    text.bytes().skip(1).position(closes).map(|at| at + 2)
}
