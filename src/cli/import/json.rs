//! JSON Lines, and the arrays and indented objects that database tools write in its place.

use serde_json::{Deserializer, Map, Value};

use super::cells::{Names, Row};
use crate::base::text;

pub fn is_comment(line: &str) -> bool {
    line.starts_with("# ") || line.starts_with("//")
}

/// A file with one value a line may have broken lines, and each is reported. Any other must parse whole.
pub fn rows(content: &str, names: &Names) -> Result<Vec<Row>, String> {
    // JSON has no line break inside a string, so a line's ends can be cleaned without changing a value.
    let lines: Vec<&str> =
        content.lines().map(text::trim).map(|line| if is_comment(line) { "" } else { line }).collect();
    let parse_line = |line: &str| serde_json::from_str::<Value>(line.trim_end_matches(','));
    let mut filled = lines.iter().copied().zip(1..).filter(|(line, _)| !line.is_empty());
    let values = if filled.clone().all(|(line, _)| line.starts_with('{'))
        || filled.next().is_some_and(|(line, _)| parse_line(line).is_ok_and(|value| value.is_object()))
    {
        let numbered = lines.iter().zip(1..).filter(|(line, _)| !line.is_empty());
        numbered.map(|(line, number)| (number, parse_line(line).map_err(|error| error.column()))).collect()
    } else {
        stream(&lines.join("\n"))?
    };

    let (mut rows, mut has_token, mut has_employer) = (Vec::new(), false, false);
    for (line, value) in values {
        rows.push(match value {
            Ok(Value::Object(fields)) => match names.find(fields.keys().map(String::as_str))? {
                Some(columns) => {
                    (has_token, has_employer) = (true, has_employer || columns.employer.is_some());
                    row(line, &fields, [Some(columns.token), columns.employer, columns.app])
                }
                None => Row::new(line, "", "", ""),
            },
            Ok(_) => Row::unreadable(line, "the row is not a JSON object"),
            Err(column) => Row::unreadable(line, format!("the line is not valid JSON, from column {column}")),
        });
    }
    if !has_token && rows.iter().any(|row| row.token.is_ok()) {
        return Err("no object has a refresh_token field. Name the field with --token-column".into());
    }
    if has_token && names.employer_given && !has_employer {
        return Err("no object has a field named as --employer-column says".into());
    }
    Ok(rows)
}

/// Values with the lines that they start on. The error is the column of a mistake.
type Values = Vec<(usize, Result<Value, usize>)>;

/// Objects one after another, in an array or not.
fn stream(content: &str) -> Result<Values, String> {
    let (mut values, mut rest, mut line, mut open) = (Vec::new(), content, 1, 0);
    loop {
        let start = rest.trim_start_matches(['[', ']', ',', '\n', ' ', '\t']);
        let between = &rest[..rest.len() - start.len()];
        line += between.matches('\n').count();
        open += between.matches('[').count() as isize - between.matches(']').count() as isize;
        let mut reader = Deserializer::from_str(start).into_iter::<Value>();
        match reader.next() {
            None if open == 0 => return Ok(values),
            None => return Err("the JSON array is not closed; the file may be cut short".into()),
            Some(Ok(value)) => values.push((line, Ok(value))),
            Some(Err(error)) => {
                return Err(format!("line {} is not valid JSON", line + error.line().max(1) - 1));
            }
        }
        let (read, after) = start.split_at(reader.byte_offset());
        (line, rest) = (line + read.matches('\n').count(), after);
    }
}

fn row(line: usize, fields: &Map<String, Value>, columns: [Option<usize>; 3]) -> Row {
    let [token, employers, app] =
        columns.map(|column| column.and_then(|at| fields.values().nth(at)).unwrap_or(&Value::Null));
    let (Some(token), Some(app)) = (scalar(token), scalar(app)) else {
        return Row::unreadable(line, "the token and the app must be strings");
    };
    // Indeed itself lists employers as objects with an `id`.
    let id = |item: &Value| scalar(item.get("id").unwrap_or(item));
    let ids = match employers {
        Value::Array(items) => items.iter().map(id).collect::<Option<Vec<_>>>().map(|ids| ids.join(",")),
        one => id(one),
    };
    match ids {
        Some(ids) => Row::new(line, &token, &ids, &app),
        None => Row {
            employers: Err("the employers must be an id or a list of ids".into()),
            ..Row::new(line, &token, "", &app)
        },
    }
}

fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::Null => Some(String::new()),
        Value::String(text) => Some(text.clone()),
        Value::Number(number) if !number.is_f64() => Some(number.to_string()),
        _ => None,
    }
}
