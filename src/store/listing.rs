//! Brings a grant's employers in line with what Indeed lists.

use std::collections::{HashMap, HashSet};

use super::db::Tx;
use super::tables::{access_tokens, employers, grants};
use super::{Result, Store, changes};
use crate::model::{Employer, EmployerId, EmployerListing, EventKind, GrantId, UserId};

impl Store {
    /// For the list that came with a token. `known_fingerprint` is the lease's. Returns whether the list was new.
    pub async fn follow_employers(
        &self,
        id: &GrantId,
        user: &UserId,
        listing: &EmployerListing<'_>,
        known_fingerprint: i64,
    ) -> Result<bool> {
        if listing.fingerprint() == known_fingerprint {
            return Ok(false);
        }
        let mut tx = self.db.write().await?;
        tx.lock(id.as_str()).await?;
        if let Some(grant) = grants::get(&mut tx, id).await?.filter(|grant| grant.user.as_ref() == Some(user))
        {
            let (added, removed) = apply(&mut tx, id, listing, grant.all_employers).await?;
            if added + removed.len() > 0 {
                let detail = format!("Indeed lists {added} more and {} fewer employers.", removed.len());
                self.record(&mut tx, id, EventKind::EmployersChanged, &detail).await?;
                changes::announce(&mut tx, id, &removed).await?;
            }
        }
        tx.commit(true).await
    }
}

/// Stores `listing`, and returns how many employers are new and which are gone.
pub async fn apply(
    tx: &mut Tx,
    id: &GrantId,
    listing: &EmployerListing<'_>,
    enable_new: bool,
) -> Result<(usize, Vec<EmployerId>)> {
    let stored = employers::of_grant(tx, id).await?;
    let names: HashMap<&EmployerId, &String> =
        stored.iter().map(|employer| (&employer.id, &employer.name)).collect();
    let mut listed = HashSet::new();
    let mut changed: Vec<&Employer> = listing.employers.iter().collect();
    changed
        .retain(|employer| listed.insert(&employer.id) && names.get(&employer.id) != Some(&&employer.name));
    employers::put(tx, id, &changed, enable_new).await?;

    let added = changed.iter().filter(|employer| !names.contains_key(&employer.id)).count();
    let mut gone: Vec<EmployerId> =
        stored.iter().map(|old| old.id.clone()).filter(|old| !listed.contains(old)).collect();
    // The fingerprint says that this very list is stored, which is untrue while others are kept beside it.
    let fingerprint = if listing.complete || gone.is_empty() { listing.fingerprint() } else { 0 };
    grants::set_employers_fingerprint(tx, id, fingerprint).await?;
    if !listing.complete {
        gone.clear();
    }
    employers::delete(tx, id, &gone).await?;
    access_tokens::delete_of_employers(tx, id, &gone).await?;
    Ok((added, gone))
}
