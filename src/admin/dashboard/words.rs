//! Grants, times and names as the pages put them.

use crate::base::text::printable;
use crate::base::{Moment, rfc3339};
use crate::model::{Cause, Condition, Grant};

const DAY_MS: i64 = 86_400_000;
/// The employers that a row names before it counts the rest.
const NAMED: usize = 3;

/// Others' text, with control and direction characters made visible. The templates escape the HTML.
pub fn plain(text: impl AsRef<str>) -> String {
    printable(text.as_ref(), 1000)
}

/// The parts of a message, each with whether it stood between backticks.
pub fn spans(text: &str) -> Vec<(bool, &str)> {
    text.split('`').enumerate().map(|(index, span)| (index % 2 == 1, span)).collect()
}

/// `10,000 grants`.
pub fn counted(count: i64, noun: &str) -> String {
    format!("{} {noun}{}", grouped(count), if count == 1 { "" } else { "s" })
}

pub fn grouped(count: i64) -> String {
    if count < 1000 { count.to_string() } else { format!("{},{:03}", grouped(count / 1000), count % 1000) }
}

pub struct Time {
    pub exact: String,
    pub ago: String,
}

impl Time {
    pub fn of(at: i64) -> Self {
        Self { exact: rfc3339(at), ago: ago(Moment::now().unix_ms() - at) }
    }
}

fn ago(elapsed_ms: i64) -> String {
    let units = [(DAY_MS, "day"), (3_600_000, "hour"), (60_000, "minute")];
    match units.into_iter().find(|(length, _)| elapsed_ms >= *length) {
        Some((length, unit)) => format!("{} ago", counted(elapsed_ms / length, unit)),
        None => "just now".into(),
    }
}

/// A grant with what the pages say about it.
pub struct Summary {
    pub condition: Condition,
    pub grant: Grant,
}

impl Summary {
    pub fn who(&self) -> String {
        let user = self.grant.user.as_ref().map(|user| user.as_str());
        plain(self.grant.email.as_deref().or(user).unwrap_or("Unknown user"))
    }

    pub fn label(&self) -> &'static str {
        match self.condition {
            Condition::ConsentRequired => "Consent required",
            Condition::Failing => "Failing",
            Condition::Importing => "Importing",
            Condition::Expiring => "Expiring",
            Condition::EmployerDenied => "Employer denied",
            Condition::Unanswered => "Last refresh failed",
            Condition::Healthy => "Active",
        }
    }

    /// A class of the style sheet.
    pub fn tone(&self) -> &'static str {
        match self.condition {
            Condition::ConsentRequired | Condition::Failing => "bad",
            Condition::Healthy => "good",
            _ => "warn",
        }
    }

    pub fn needs_consent(&self) -> bool {
        self.condition == Condition::ConsentRequired
    }

    /// What is wrong and what to do, unless all is well.
    pub fn advice(&self) -> Option<String> {
        let advice = match self.condition {
            Condition::ConsentRequired => {
                let cause = self.grant.cause.unwrap_or(Cause::Revoked);
                return Some(format!("{} Send the user a link to reconnect.", cause.explain()));
            }
            Condition::Failing => {
                "Indeed refuses this grant but does not call it dead. If others fail too, check the app's credentials. \
                 The broker keeps trying."
            }
            Condition::Importing => {
                "The refresh token is saved, but its user is not known yet. The broker keeps trying."
            }
            Condition::Expiring => {
                "It has not been refreshed for weeks. Check that its app is still in the settings, then refresh it."
            }
            Condition::EmployerDenied => {
                "Indeed gives this user no token for an employer. Have their access at Indeed restored and refresh, \
                 or disable that employer."
            }
            Condition::Unanswered => {
                "Indeed gave no usable answer to the last exchange. Valid tokens keep serving. Refresh to try again."
            }
            Condition::Healthy => return None,
        };
        Some(advice.into())
    }

    pub fn refreshed(&self) -> Option<Time> {
        self.grant.refreshed_at.map(Time::of)
    }

    pub fn expires_in(&self) -> String {
        let left = self.grant.expires_at().map(|at| at - Moment::now().unix_ms());
        match left {
            _ if self.needs_consent() => "Ended".into(),
            Some(left) if left > 0 => counted((left + DAY_MS / 2) / DAY_MS, "day"),
            Some(_) => "Overdue".into(),
            None => "Not known".into(),
        }
    }

    /// Whether `search` found this grant by one of its employers.
    pub fn has_employer(&self, search: &str) -> bool {
        let mut employers = self.grant.employers.iter();
        !search.is_empty() && employers.any(|employer| finds(search, employer.id.as_str(), &employer.name))
    }

    /// A few of the employers, those that `search` found first, and a count of the others.
    pub fn employer_names(&self, search: &str) -> Vec<String> {
        let mut employers: Vec<_> = self.grant.employers.iter().collect();
        employers.sort_by_cached_key(|employer| {
            (!finds(search, employer.id.as_str(), &employer.name), !employer.enabled)
        });
        let mut names: Vec<String> = (employers.iter().take(NAMED))
            .map(|employer| {
                let name = if employer.name.is_empty() { employer.id.as_str() } else { &employer.name };
                format!("{}{}", printable(name, 80), if employer.enabled { "" } else { " (disabled)" })
            })
            .collect();
        if employers.len() > NAMED {
            names.push(format!("and {} more", grouped((employers.len() - NAMED) as i64)));
        }
        names
    }
}

/// Whether `search` is part of an employer's id or name.
pub fn finds(search: &str, id: &str, name: &str) -> bool {
    let search = search.to_lowercase();
    search.is_empty() || id.to_lowercase().contains(&search) || name.to_lowercase().contains(&search)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_and_counts_read_naturally() {
        let times = [-5, 59_999, 60_000, 7_300_000, 3 * DAY_MS].map(ago);
        assert_eq!(times, ["just now", "just now", "1 minute ago", "2 hours ago", "3 days ago"]);
        assert_eq!([0, 999, 1_002_003].map(grouped), ["0", "999", "1,002,003"]);
    }
}
