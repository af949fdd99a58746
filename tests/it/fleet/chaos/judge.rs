//! Judges a run from the sandbox's own record.

use std::fmt;

use serde_json::Value;

use super::run::Records;

/// How long a call or an exchange may be on its way, or a save may take, on a busy machine.
const SLACK_MS: i64 = 1500;

pub struct Verdict {
    pub violations: Vec<String>,
    pub lost: usize,
    summary: String,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {} grants lost; {} violations", self.summary, self.lost, self.violations.len())
    }
}

pub fn judge(records: &Records) -> Verdict {
    let (calls, exchanges) = (&records.calls, &records.exchanges);
    let mut violations = Vec::new();
    if calls.len() < 100 || exchanges.len() < 150 {
        violations.push("too little happened to judge".into());
    }
    if !(1..=5).contains(&records.peak_connections) {
        violations.push(format!("a replica had {} connections", records.peak_connections));
    }
    for call in calls {
        if call["employer"] != call["expect"] {
            violations.push(format!("a call carried the wrong token: {call}"));
        }
        if call["expired"] == true && !left_during_a_freeze(records, call) {
            violations.push(format!("a call carried an expired token: {call}"));
        }
    }
    let mut lost = 0;
    for (real, stored) in &records.grants {
        if real["state"] == "alive" {
            violations.extend(
                (stored["state"] != "active").then(|| format!("a living grant is not active: {stored}")),
            );
            continue;
        }
        lost += 1;
        if !was_interrupted(records, &real["id"]) {
            violations.push(format!("grant {} was lost with no kill or freeze in its exchange", real["id"]));
        } else if stored["cause"] != "exchange_interrupted" {
            violations.push(format!("a lost grant is reported with another cause: {stored}"));
        }
    }
    let summary = format!(
        "seed {}: {} troubles, {} calls, {} exchanges, at most {} connections from a replica",
        records.seed,
        records.troubles,
        calls.len(),
        exchanges.len(),
        records.peak_connections
    );
    Verdict { violations, lost, summary }
}

/// No program can check a token and write it in one step. One that is frozen in between writes it late.
fn left_during_a_freeze(records: &Records, call: &Value) -> bool {
    let (replica, at) = (
        call["user_agent"].as_str().unwrap().parse::<usize>().unwrap(),
        call["received_ms"].as_i64().unwrap(),
    );
    records
        .thaws
        .iter()
        .any(|(frozen, thawed)| *frozen == replica && (*thawed..thawed + SLACK_MS).contains(&at))
}

/// Whether a replica was killed or frozen while the reply that spent the reused token was unsaved.
fn was_interrupted(records: &Records, grant: &Value) -> bool {
    let of_grant = || records.exchanges.iter().filter(|exchange| exchange["grant"] == *grant);
    let Some(reuse) = of_grant().find(|exchange| exchange["reused_spent_token"] == true) else {
        return false;
    };
    let spent_by = of_grant().find(|exchange| {
        exchange["sent_refresh_token"] == reuse["sent_refresh_token"] && exchange["outcome"] == "ok"
    });
    let Some(spent_by) = spent_by else { return false };
    let sent = spent_by["received_ms"].as_i64().unwrap();
    // With no reply at all, the holder was gone before the slowest one that the run asks for.
    let answered = spent_by["answered_ms"].as_i64().unwrap_or(sent + 5000);
    records.interruptions.iter().any(|at| *at.end() >= sent - SLACK_MS && *at.start() <= answered + SLACK_MS)
}
