//! Tables as spreadsheets and database shells write them, and bare tokens, one a line.

use super::cells::{Columns, Names, Row};
use crate::base::text;

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
/// How far down a header may stand, below titles and notes.
const PREAMBLE: usize = 50;
/// Put after the last line. If it is not a record of its own, a quote was left open and swallowed it.
const END: &str = "\u{0}end";

struct Record {
    line: usize,
    cells: Vec<String>,
}

pub fn rows(content: &str, names: &Names) -> Result<Vec<Row>, String> {
    let content = format!("{content}\n{END}");
    // The widest header wins, so that a title such as "Refresh token" is not taken for one.
    let mut best: Option<(char, Record, Columns)> = None;
    for delimiter in DELIMITERS {
        for record in records(&content, delimiter).take(PREAMBLE) {
            let is_wider = best.as_ref().is_none_or(|(_, header, _)| record.width() > header.width());
            if is_wider && let Some(columns) = names.find(record.cells.iter().map(String::as_str))? {
                best = Some((delimiter, record, columns));
                if best.as_ref().is_some_and(|(_, header, _)| header.width() > 1) {
                    break;
                }
            }
        }
    }
    let Some((delimiter, header, columns)) = best else { return bare(&content, names) };
    if names.employer_given && columns.employer.is_none() {
        return Err(format!(
            "the header on line {} has no column named as --employer-column says",
            header.line
        ));
    }

    let mut body: Vec<Record> =
        records(&content, delimiter).filter(|record| record.line > header.line).collect();
    match body.pop() {
        Some(last) if last.cells == [END] => {}
        last => {
            let line = last.map_or(header.line, |record| record.line);
            return Err(format!("a quotation mark in the row on line {line} is never closed"));
        }
    }
    let row = |record: &Record| {
        if record.width() > header.cells.len() {
            let why = "the row has more cells than the header; put a cell that holds the delimiter in quotes";
            return Row::unreadable(record.line, why);
        }
        let cell =
            |column: Option<usize>| column.and_then(|at| record.cells.get(at)).map_or("", String::as_str);
        Row::new(record.line, cell(Some(columns.token)), cell(columns.employer), cell(columns.app))
    };
    Ok(body.iter().filter(|record| record.cells != header.cells && !record.is_furniture()).map(row).collect())
}

fn records(content: &str, delimiter: char) -> impl Iterator<Item = Record> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(delimiter as u8).has_headers(false).flexible(true);
    // Flexible records of valid UTF-8 in memory cannot fail.
    builder.from_reader(content.as_bytes()).into_records().flatten().map(|record| {
        // A record's position is before the empty lines that lead up to it.
        let (line, start) = record.position().map_or((1, 0), |at| (at.line() as usize, at.byte() as usize));
        let empty_lines = content.as_bytes()[start..].iter().take_while(|byte| **byte == b'\n').count();
        Record {
            line: line + empty_lines,
            cells: record.iter().map(|cell| text::trim(cell).into()).collect(),
        }
    })
}

impl Record {
    /// Up to the last cell that is not empty.
    fn width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }

    /// An empty row, a rule, a comment, a sheet's total or a database shell's count of rows.
    fn is_furniture(&self) -> bool {
        let first = self.cells.first().map_or("", String::as_str);
        let is_count = (first.starts_with('(') && first.contains(" row")) || first.contains(" in set");
        self.cells.iter().all(|cell| cell.chars().all(|c| "-+=: ".contains(c)))
            || first.starts_with("# ")
            || first.eq_ignore_ascii_case("total")
            || (is_count && self.width() == 1)
    }
}

fn bare(content: &str, names: &Names) -> Result<Vec<Row>, String> {
    let lines = content.lines().map(text::trim).zip(1..);
    let lines: Vec<_> =
        lines.filter(|(line, _)| !["", END].contains(line) && !line.starts_with("# ")).collect();
    if names.token_given {
        return Err("no header has a column named as --token-column says".into());
    }
    if names.employer_given || lines.iter().any(|(line, _)| line.contains(DELIMITERS)) {
        return Err(
            "it looks like a table, but no header has a refresh_token column. Add a header line, or name \
                    the column with --token-column"
                .into(),
        );
    }
    Ok(lines.into_iter().map(|(token, line)| Row::new(line, token, "", "")).collect())
}
