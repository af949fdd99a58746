//! An operator's change to which employers a grant serves.

use std::collections::{HashMap, HashSet};

use super::grants::whole_grant;
use super::tables::{access_tokens, denials, employers, grants};
use super::{Result, Store, changes};
use crate::model::{EmployerId, EmployerSelection, EventKind, GrantId, SelectionOutcome};

/// How many employers an event names before it only counts them.
const MAX_NAMED: usize = 10;

impl Store {
    pub async fn select_employers(
        &self,
        id: &GrantId,
        selection: &EmployerSelection,
    ) -> Result<SelectionOutcome> {
        self.check_up()?;
        let mut tx = self.db.write().await?;
        tx.lock(id.as_str()).await?;
        let Some(mut grant) = whole_grant(&mut tx, id).await? else {
            return tx.commit(SelectionOutcome::NoSuchGrant).await;
        };
        let listed: HashSet<&EmployerId> = grant.employers.iter().map(|employer| &employer.id).collect();
        if let Some(stranger) =
            selection.enable.iter().chain(&selection.disable).find(|id| !listed.contains(id))
        {
            return tx.commit(SelectionOutcome::Unlisted(stranger.clone())).await;
        }

        // Were it left on, a disabled employer that Indeed drops and lists again would come back enabled.
        let all = selection.disable.is_empty() && selection.all_employers.unwrap_or(grant.all_employers);
        let named: HashMap<&EmployerId, bool> = selection
            .enable
            .iter()
            .map(|id| (id, true))
            .chain(selection.disable.iter().map(|id| (id, false)))
            .collect();
        let (mut enabled, mut disabled) = (Vec::new(), Vec::new());
        for employer in &mut grant.employers {
            let wanted = named.get(&employer.id).copied().unwrap_or(all || employer.enabled);
            if std::mem::replace(&mut employer.enabled, wanted) != wanted {
                if wanted { &mut enabled } else { &mut disabled }.push(employer.id.clone());
            }
        }
        let mut sentences: Vec<String> = [("Enabled", &enabled), ("Disabled", &disabled)]
            .into_iter()
            .filter(|(_, ids)| !ids.is_empty())
            .map(|(verb, ids)| describe(verb, ids))
            .collect();
        if std::mem::replace(&mut grant.all_employers, all) != all {
            let start = if all { "enabled" } else { "disabled" };
            sentences.push(format!("Employers that Indeed lists later start {start}."));
        }

        if !sentences.is_empty() {
            employers::set_enabled(&mut tx, id, &enabled, true).await?;
            employers::set_enabled(&mut tx, id, &disabled, false).await?;
            grants::set_all_employers(&mut tx, id, all).await?;
            let off = grant.employers.iter().filter(|employer| !employer.enabled);
            let off: Vec<EmployerId> = off.map(|employer| employer.id.clone()).collect();
            access_tokens::delete_of_employers(&mut tx, id, &off).await?;
            denials::delete_of_employers(&mut tx, id, &off).await?;
            self.record(&mut tx, id, EventKind::EmployersChanged, &sentences.join(" ")).await?;
            changes::announce(&mut tx, id, &[]).await?;
        }
        tx.commit(SelectionOutcome::Saved(Box::new(grant))).await
    }
}

fn describe(verb: &str, ids: &[EmployerId]) -> String {
    if ids.len() > MAX_NAMED {
        return format!("{verb} {} employers.", ids.len());
    }
    format!("{verb} {}.", ids.iter().map(EmployerId::as_str).collect::<Vec<_>>().join(", "))
}
