//! An operator's choice of which employers a grant serves.

use std::collections::{HashMap, HashSet};

use crate::base::{EmployerId, GrantId};
use crate::store::employers::set_enabled;
use crate::store::grants::grant_in;
use crate::store::{EventKind, Grant, Result, Store};

/// How many employers an event names before it only counts them.
const NAMED: usize = 10;

#[derive(Debug, Default)]
pub struct Choice {
    pub enable: Vec<EmployerId>,
    pub disable: Vec<EmployerId>,
    /// True enables every employer, now and later.
    pub all_employers: Option<bool>,
}

pub enum Chosen {
    Saved(Box<Grant>),
    NoSuchGrant,
    /// The grant's user has no such employer. Nothing was changed.
    Unlisted(EmployerId),
}

impl Store {
    pub async fn choose_employers(&self, id: &GrantId, choice: &Choice) -> Result<Chosen> {
        self.check_up()?;
        let mut tx = self.pools.write().await?;
        tx.lock(id.as_str()).await?;
        let Some(mut grant) = grant_in(&mut tx, id).await? else {
            return tx.finish(Chosen::NoSuchGrant).await;
        };
        let listed: HashSet<&EmployerId> = grant.employers.iter().map(|employer| &employer.id).collect();
        if let Some(stranger) = choice.enable.iter().chain(&choice.disable).find(|id| !listed.contains(id)) {
            return tx.finish(Chosen::Unlisted(stranger.clone())).await;
        }

        // Were it left on, a disabled employer that Indeed drops and lists again would come back enabled.
        let all = choice.disable.is_empty() && choice.all_employers.unwrap_or(grant.all_employers);
        let named: HashMap<&EmployerId, bool> = choice
            .enable
            .iter()
            .map(|id| (id, true))
            .chain(choice.disable.iter().map(|id| (id, false)))
            .collect();
        let (mut enabled, mut disabled) = (Vec::new(), Vec::new());
        for employer in &mut grant.employers {
            let wanted = named.get(&employer.id).copied().unwrap_or(all || employer.enabled);
            if std::mem::replace(&mut employer.enabled, wanted) != wanted {
                if wanted { &mut enabled } else { &mut disabled }.push(employer.id.clone());
            }
        }
        let mut changes: Vec<String> = [("Enabled", &enabled), ("Disabled", &disabled)]
            .into_iter()
            .filter(|(_, ids)| !ids.is_empty())
            .map(|(verb, ids)| describe(verb, ids))
            .collect();
        if std::mem::replace(&mut grant.all_employers, all) != all {
            let start = if all { "enabled" } else { "disabled" };
            changes.push(format!("Employers that Indeed lists later start {start}."));
        }

        if !changes.is_empty() {
            set_enabled(&mut tx, id, &enabled, true).await?;
            set_enabled(&mut tx, id, &disabled, false).await?;
            tx.run("UPDATE broker_grants SET all_employers = $2 WHERE id = $1", args![id, all]).await?;
            for table in ["broker_access_tokens", "broker_denials"] {
                let sql = format!(
                    "DELETE FROM {table} WHERE source = $1 AND employer_id IN \
                     (SELECT employer_id FROM broker_employers WHERE grant_id = $1 AND enabled = 0)"
                );
                tx.run(&sql, args![id]).await?;
            }
            self.record(&mut tx, id, EventKind::EmployersChanged, &changes.join(" ")).await?;
            self.announce(&mut tx, id, &[]).await?;
        }
        tx.finish(Chosen::Saved(Box::new(grant))).await
    }
}

fn describe(verb: &str, ids: &[EmployerId]) -> String {
    if ids.len() > NAMED {
        return format!("{verb} {} employers.", ids.len());
    }
    format!("{verb} {}.", ids.iter().map(EmployerId::as_str).collect::<Vec<_>>().join(", "))
}
