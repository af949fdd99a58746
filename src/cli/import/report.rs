//! What became of each row.

use serde::{Serialize, Serializer};

use crate::cli::table::{counted, print_json, print_table};
use crate::model::EmployerId;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    Ready,
    Imported,
    AlreadyImported,
    Skipped,
    NotServed,
    Invalid,
    Refused,
    Unfinished,
    Failed,
    NotTried,
}

impl Outcome {
    pub fn is_failure(self) -> bool {
        !matches!(self, Self::Ready | Self::Imported | Self::AlreadyImported | Self::Skipped)
    }

    fn as_str(self) -> &'static str {
        match self {
            Self::Ready => "ready",
            Self::Imported => "imported",
            Self::AlreadyImported => "already_imported",
            Self::Skipped => "skipped",
            Self::NotServed => "not_served",
            Self::Invalid => "invalid",
            Self::Refused => "refused",
            Self::Unfinished => "unfinished",
            Self::Failed => "failed",
            Self::NotTried => "not_tried",
        }
    }
}

impl Serialize for Outcome {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

/// All that is shown comes from the broker or from this program, and nothing from the file.
#[derive(Serialize)]
pub struct RowResult {
    pub line: usize,
    pub result: Outcome,
    pub grant: Option<String>,
    pub user: Option<String>,
    pub email: Option<String>,
    /// Those of the row's employers that are served.
    pub employers: Vec<String>,
    detail: String,
    #[serde(skip)]
    pub asked: Vec<EmployerId>,
}

impl RowResult {
    pub fn new(line: usize) -> Self {
        let (grant, user, email, employers, detail, asked) = Default::default();
        Self { line, result: Outcome::Ready, grant, user, email, employers, detail, asked }
    }

    pub fn set(&mut self, result: Outcome, detail: impl Into<String>) {
        (self.result, self.detail) = (result, detail.into());
    }
}

pub fn print(results: &[RowResult], json: bool) -> anyhow::Result<()> {
    if json {
        return print_json(&results);
    }
    let cells = |row: &RowResult| {
        let employers = match &row.employers[..] {
            [] => String::new(),
            [only] => only.clone(),
            many => counted(many.len(), "employer"),
        };
        let user = row.email.clone().or(row.user.clone()).unwrap_or_default();
        let grant = row.grant.clone().unwrap_or_default();
        vec![row.line.to_string(), row.result.as_str().into(), grant, user, employers, row.detail.clone()]
    };
    print_table(&["LINE", "RESULT", "GRANT", "USER", "SERVES", "DETAIL"], results.iter().map(cells));
    Ok(())
}

pub fn summary(results: &[RowResult], tokens: usize) -> String {
    let mut outcomes: Vec<Outcome> = results.iter().map(|row| row.result).collect();
    outcomes.sort();
    let count = |same: &[Outcome]| format!("{} {}", same.len(), same[0].as_str().replace('_', " "));
    let counts: Vec<String> = outcomes.chunk_by(PartialEq::eq).map(count).collect();
    format!(
        "{} with {}: {}.",
        counted(results.len(), "row"),
        counted(tokens, "usable token"),
        counts.join(", ")
    )
}
