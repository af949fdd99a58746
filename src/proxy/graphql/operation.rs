//! Tells whether a GraphQL request only reads. Any doubt means no.

use std::collections::HashMap;

use serde::Deserialize;
use serde::de::IgnoredAny;

/// A repeated key, or one such as `documentId` that could name another document, fails to parse.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    query: String,
    #[serde(rename = "operationName")]
    operation_name: Option<String>,
    #[serde(rename = "variables")]
    _variables: Option<IgnoredAny>,
    #[serde(rename = "extensions")]
    _extensions: Option<IgnoredAny>,
}

/// `body` is one request or a batch, as JSON.
pub fn only_queries(body: &[u8]) -> bool {
    let requests = match body.trim_ascii_start().first() {
        // serde would also read a request from a list of its fields' values.
        Some(b'[') => serde_json::from_slice::<Vec<HashMap<String, IgnoredAny>>>(body)
            .and_then(|_| serde_json::from_slice::<Vec<Request>>(body)),
        _ => serde_json::from_slice::<Request>(body).map(|request| vec![request]),
    };
    requests.is_ok_and(|requests| !requests.is_empty() && requests.iter().all(Request::is_query))
}

impl Request {
    fn is_query(&self) -> bool {
        let Some(operations) = operations(&self.query) else { return false };
        let wanted = self.operation_name.as_deref().filter(|name| !name.is_empty()).map(str::as_bytes);
        let mut chosen =
            operations.iter().filter(|operation| wanted.is_none() || operation.name == wanted).peekable();
        chosen.peek().is_some() && chosen.all(|operation| operation.is_query)
    }
}

struct Operation<'a> {
    is_query: bool,
    name: Option<&'a [u8]>,
}

#[derive(Clone, Copy)]
enum Token<'a> {
    Word(&'a [u8]),
    Mark(u8),
    Text,
}

/// The document's operations, or `None` if its outline is not valid.
fn operations(document: &str) -> Option<Vec<Operation<'_>>> {
    let tokens = tokens(document.as_bytes())?;
    let (mut rest, mut operations) = (tokens.as_slice(), Vec::new());
    while let Some(first) = rest.first() {
        let name = match rest.get(1) {
            Some(Token::Word(name)) => Some(*name),
            _ => None,
        };
        match first {
            Token::Mark(b'{') => operations.push(Operation { is_query: true, name: None }),
            Token::Word(b"query") => operations.push(Operation { is_query: true, name }),
            Token::Word(b"mutation" | b"subscription") => {
                operations.push(Operation { is_query: false, name })
            }
            Token::Word(b"fragment") => {}
            _ => return None,
        }
        rest = after_definition(rest)?;
    }
    Some(operations)
}

/// A definition ends with the brace that closes its selection set. Braces before that are inside parentheses.
fn after_definition<'a, 'b>(tokens: &'a [Token<'b>]) -> Option<&'a [Token<'b>]> {
    let mut closers = Vec::new();
    for (position, token) in tokens.iter().enumerate() {
        match *token {
            Token::Mark(b'{') => closers.push(b'}'),
            Token::Mark(b'(') => closers.push(b')'),
            Token::Mark(b'[') => closers.push(b']'),
            Token::Mark(mark @ (b'}' | b')' | b']')) => {
                closers.pop().filter(|expected| *expected == mark)?;
                if mark == b'}' && closers.is_empty() {
                    return Some(&tokens[position + 1..]);
                }
            }
            _ => {}
        }
    }
    None
}

fn tokens(mut rest: &[u8]) -> Option<Vec<Token<'_>>> {
    let is_word = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    let mut tokens = Vec::new();
    loop {
        rest = match rest {
            [] => return Some(tokens),
            [b' ' | b'\t' | b'\n' | b'\r' | b',', rest @ ..] | [0xef, 0xbb, 0xbf, rest @ ..] => rest,
            [b'#', ..] => {
                let (comment, rest) =
                    rest.split_at(memchr::memchr2(b'\n', b'\r', rest).unwrap_or(rest.len()));
                // Some parsers also end a line at U+2028 or U+2029.
                if comment.windows(3).any(|bytes| matches!(bytes, [0xe2, 0x80, 0xa8 | 0xa9])) {
                    return None;
                }
                rest
            }
            [b'"', ..] => {
                tokens.push(Token::Text);
                after_string(rest)?
            }
            [first, ..] if is_word(first) => {
                let (word, rest) = rest.split_at(rest.iter().take_while(|byte| is_word(byte)).count());
                tokens.push(Token::Word(word));
                rest
            }
            [mark, rest @ ..] if b"!$&().:=@[]{}|+-".contains(mark) => {
                tokens.push(Token::Mark(*mark));
                rest
            }
            _ => return None,
        };
    }
}

fn after_string(text: &[u8]) -> Option<&[u8]> {
    let block = text.starts_with(b"\"\"\"");
    let mut rest = &text[if block { 3 } else { 1 }..];
    loop {
        rest = match (block, rest) {
            (true, [b'"', b'"', b'"', rest @ ..]) | (false, [b'"', rest @ ..]) => return Some(rest),
            (_, []) | (false, [b'\n' | b'\r', ..]) => return None,
            (true, [b'\\', b'"', b'"', b'"', rest @ ..])
            | (false, [b'\\', _, rest @ ..])
            | (_, [_, rest @ ..]) => rest,
        };
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn reads(query: &str, name: Option<&str>) -> bool {
        only_queries(
            json!({"query": query, "operationName": name, "variables": {"mutation": 1}})
                .to_string()
                .as_bytes(),
        )
    }

    #[test]
    fn queries_are_recognised_whatever_they_mention() {
        for (query, name) in [
            ("{ a }", None),
            ("# mutation {\nquery mutation { mutation }", None),
            (
                r#"query Q($a: In = {b: "} mutation {"}) @d(x: [1.5e-3]) { a(t: """ \""" } mutation { """) { ...F } } fragment F on T { b }"#,
                None,
            ),
            ("mutation M { a } query Q { b }", Some("Q")),
        ] {
            assert!(reads(query, name), "{query}");
        }
    }

    #[test]
    fn anything_that_may_write_is_not_a_query() {
        for (query, name) in [
            ("mutation { a }", None),
            ("# query\rmutation query { a }", None),
            ("subscription { a }", None),
            ("query Q { b } mutation M { a }", Some("M")),
            ("query Q { b } mutation M { a }", None),
            ("query Q { b } mutation Q { a }", Some("Q")),
            ("query Q { b }", Some("Other")),
            (r#"query Q { a(t: "\\") } mutation M { a(t: "") }"#, None),
            ("{ a } #\u{2028}mutation { a }", None),
            ("fragment F on T { a }", None),
            ("{ a ", None),
            ("", None),
        ] {
            assert!(!reads(query, name), "{query}");
        }
        for body in [
            r#"[{"query":"{a}"},{"query":"mutation{a}"}]"#,
            r#"{"query":"{a}","query":"mutation{a}"}"#,
            r#"{"query":"{a}","documentId":"1"}"#,
            r#"{"extensions":{"persistedQuery":{}}}"#,
            r#"[["{a}",null,null,null]]"#,
            "[]",
        ] {
            assert!(!only_queries(body.as_bytes()), "{body}");
        }
        assert!(only_queries(br#" [{"query":"{a}"},{"query":"query{b}"}]"#));
    }
}
