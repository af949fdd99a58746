//! Which columns matter, and what their cells mean. Any cell may be a token, so no message quotes one.

use super::Args;
use crate::base::{Secret, text};
use crate::model::EmployerId;

const LONGEST_TOKEN: usize = 16 << 10;

/// One row of the file. An empty cell is `None`, or no employers.
pub struct Row {
    pub line: usize,
    pub token: Result<Option<Secret>, String>,
    pub employers: Result<Vec<EmployerId>, String>,
    pub app: Option<String>,
}

impl Row {
    pub fn new(line: usize, token: &str, employers: &str, app: &str) -> Self {
        Self {
            line,
            token: self::token(token),
            employers: self::employers(employers),
            app: value(app).map(Into::into),
        }
    }

    pub fn unreadable(line: usize, why: impl Into<String>) -> Self {
        Self { line, token: Err(why.into()), employers: Ok(Vec::new()), app: None }
    }
}

/// The names that the columns may have, best first.
pub struct Names {
    token: Vec<String>,
    employer: Vec<String>,
    app: Vec<String>,
    pub token_given: bool,
    pub employer_given: bool,
}

/// Positions in a header.
pub struct Columns {
    pub token: usize,
    pub employer: Option<usize>,
    pub app: Option<usize>,
}

impl Names {
    pub fn of(args: &Args) -> Self {
        let names = |given: &Option<String>, usual: &[&str]| match given {
            Some(name) => vec![plain(name)],
            None => usual.iter().copied().map(plain).collect(),
        };
        let employer = [
            "indeed_employer_id",
            "indeed_employer_ids",
            "employer_id",
            "employer_ids",
            "employer",
            "employers",
        ];
        let employers_from_file = args.employers.is_empty() && !args.all_employers;
        Self {
            token: names(&args.token_column, &["indeed_refresh_token", "refresh_token", "token"]),
            employer: names(&args.employer_column, if employers_from_file { &employer } else { &[] }),
            app: names(&None, if args.app.is_none() { &["app"] } else { &[] }),
            token_given: args.token_column.is_some(),
            employer_given: args.employer_column.is_some(),
        }
    }

    /// `None` if `header` has no token column, and so is no header.
    pub fn find<'a>(&self, header: impl Iterator<Item = &'a str>) -> Result<Option<Columns>, String> {
        let header: Vec<String> = header.map(plain).collect();
        let position = |names: &[String], what: &str| {
            let Some(name) = names.iter().find(|name| header.contains(name)) else { return Ok(None) };
            match header.iter().filter(|cell| *cell == name).count() {
                1 => Ok(header.iter().position(|cell| cell == name)),
                _ => Err(format!("two columns have the name of the {what} column; rename one")),
            }
        };
        let Some(token) = position(&self.token, "token")? else { return Ok(None) };
        let (employer, app) = (position(&self.employer, "employer")?, position(&self.app, "app")?);
        Ok(Some(Columns { token, employer, app }))
    }
}

/// `Refresh Token`, `refreshToken` and `REFRESH_TOKEN` are one name.
fn plain(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// A cell without the quoting that keeps a spreadsheet from changing it. `None` for the ways to write nothing.
fn value(cell: &str) -> Option<&str> {
    let cell = text::trim(cell);
    let quoted = [("=\"", "\""), ("\"", "\""), ("'", "'"), ("“", "”"), ("‘", "’"), ("'", "")];
    let inner = quoted.iter().find_map(|(open, close)| cell.strip_prefix(open)?.strip_suffix(close));
    let cell = text::trim(inner.unwrap_or(cell));
    let nothing = ["", "-", "\\N", "null", "(null)", "none", "nan", "na", "n/a", "#n/a"];
    (!nothing.iter().any(|word| word.eq_ignore_ascii_case(cell))).then_some(cell)
}

/// Whether a spreadsheet took the text for a formula, as it does after a leading `-`, or for a number.
fn is_mangled(cell: &str) -> bool {
    let is_error = cell.starts_with('#') && cell.ends_with(['?', '!']);
    let is_rounded = cell.contains("E+") && cell.replace(',', ".").parse::<f64>().is_ok();
    is_error || is_rounded || cell.starts_with('=')
}

fn mangled(what: &str) -> String {
    format!("a spreadsheet turned the {what} into a formula or a number; export the column as text")
}

fn token(cell: &str) -> Result<Option<Secret>, String> {
    match value(cell) {
        None => Ok(None),
        Some(cell) if is_mangled(cell) => Err(mangled("token")),
        Some(cell) if cell.len() > LONGEST_TOKEN || !cell.bytes().all(|byte| byte.is_ascii_graphic()) => {
            Err("the token must be one word of visible ASCII characters".into())
        }
        Some(cell) => Ok(Some(Secret::new(cell))),
    }
}

/// One id, or several as a list in any usual spelling, PostgreSQL's `{a,b}` among them.
fn employers(cell: &str) -> Result<Vec<EmployerId>, String> {
    let Some(cell) = value(cell) else { return Ok(Vec::new()) };
    if is_mangled(cell) {
        return Err(mangled("employer id"));
    }
    let id = |word: &str| {
        EmployerId::parse(word).ok_or_else(|| {
            format!("{}. If this column holds names, choose another with --employer-column", EmployerId::RULE)
        })
    };
    // A space separates nothing, so that a name such as "Acme Corp" is not taken for two ids.
    let words = cell.trim_matches(['{', '}', '[', ']']).split([',', ';', '|', '\n']);
    let words = words.map(|word| text::trim(word).trim_matches(['"', '\'']));
    words.filter(|word| !word.is_empty()).map(id).collect()
}
