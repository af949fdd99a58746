//! The employers of a grant, and which of them the broker serves.

use std::collections::{HashMap, HashSet};

use super::events::EventKind;
use super::sql::{Arg, Tx, placeholders};
use super::{Result, Store};
use crate::base::{Employer, EmployerId, GrantId, UserId, fingerprint};

/// Rows in one statement, well below either database's limit on arguments.
const BATCH: usize = 200;

#[derive(Clone, Debug)]
pub struct GrantEmployer {
    pub id: EmployerId,
    pub name: String,
    pub enabled: bool,
}

/// A list of a user's employers from Indeed.
pub struct Listing<'a> {
    pub employers: &'a [Employer],
    /// Whether an employer that is left out has really gone. Indeed does not say that the list which comes
    /// with one employer's token names the others.
    pub complete: bool,
}

impl Listing<'_> {
    fn mark(&self) -> i64 {
        fingerprint(self.employers.iter().flat_map(|employer| [employer.id.as_str(), &employer.name]))
    }
}

impl Store {
    /// Brings a grant's employers up to date after an exchange. `known_mark` is the lease's.
    /// Returns whether the list was new.
    pub async fn follow_employers(
        &self,
        id: &GrantId,
        user: &UserId,
        employers: &[Employer],
        complete: bool,
        known_mark: i64,
    ) -> Result<bool> {
        let listing = Listing { employers, complete };
        if listing.mark() == known_mark {
            return Ok(false);
        }
        let mut tx = self.pools.write().await?;
        tx.lock(id.as_str()).await?;
        let sql = "SELECT all_employers FROM broker_grants WHERE id = $1 AND user_id = $2";
        if let Some(grant) = tx.row(sql, args![id, user]).await? {
            let (added, removed) = apply_listing(&mut tx, id, &listing, grant.flag("all_employers")?).await?;
            if added + removed.len() > 0 {
                let detail = format!("Indeed lists {added} more and {} fewer employers.", removed.len());
                self.record(&mut tx, id, EventKind::EmployersChanged, &detail).await?;
                self.announce(&mut tx, id, &removed).await?;
            }
        }
        tx.finish(true).await
    }
}

/// Stores `listing`, and returns how many employers are new and which are gone.
pub(super) async fn apply_listing(
    tx: &mut Tx,
    id: &GrantId,
    listing: &Listing<'_>,
    enable_new: bool,
) -> Result<(usize, Vec<EmployerId>)> {
    let stored = employers_of(tx, &[id]).await?.remove(id).unwrap_or_default();
    let names: HashMap<&EmployerId, &String> =
        stored.iter().map(|employer| (&employer.id, &employer.name)).collect();
    let mut listed = HashSet::new();
    let mut changed = Vec::new();
    for employer in listing.employers {
        if listed.insert(&employer.id) && names.get(&employer.id) != Some(&&employer.name) {
            changed.push(employer);
        }
    }
    for batch in changed.chunks(BATCH) {
        let mut args: Vec<Arg<'_>> = Vec::new();
        for employer in batch {
            args.extend(args![id, &employer.id, &employer.name, enable_new]);
        }
        let sql = format!(
            "INSERT INTO broker_employers (grant_id, employer_id, name, enabled) VALUES {} \
             ON CONFLICT (grant_id, employer_id) DO UPDATE SET name = excluded.name",
            placeholders(1, batch.len(), 4)
        );
        tx.run(&sql, &args).await?;
    }
    let added = changed.iter().filter(|employer| !names.contains_key(&employer.id)).count();
    let mut gone: Vec<EmployerId> =
        stored.iter().map(|old| old.id.clone()).filter(|old| !listed.contains(old)).collect();
    // The mark says that this very list is stored, which is untrue while others are kept beside it.
    let mark = if listing.complete || gone.is_empty() { listing.mark() } else { 0 };
    tx.run("UPDATE broker_grants SET employers_mark = $2 WHERE id = $1", args![id, mark]).await?;
    if !listing.complete {
        gone.clear();
    }
    for_each_batch(tx, "DELETE FROM broker_employers WHERE grant_id = $1", id, &gone).await?;
    for_each_batch(tx, "DELETE FROM broker_access_tokens WHERE source = $1", id, &gone).await?;
    Ok((added, gone))
}

/// Enables or disables those of `employers` that the grant has, and returns how many that is.
pub(super) async fn set_enabled(
    tx: &mut Tx,
    id: &GrantId,
    employers: &[EmployerId],
    enabled: bool,
) -> Result<u64> {
    let sql = format!("UPDATE broker_employers SET enabled = {} WHERE grant_id = $1", i64::from(enabled));
    for_each_batch(tx, &sql, id, employers).await
}

/// Runs `sql`, whose `$1` is the grant, on the rows of `employers`.
async fn for_each_batch(tx: &mut Tx, sql: &str, id: &GrantId, employers: &[EmployerId]) -> Result<u64> {
    let mut rows = 0;
    for batch in employers.chunks(BATCH) {
        let mut args = vec![Arg::from(id)];
        args.extend(batch.iter().map(Arg::from));
        rows +=
            tx.run(&format!("{sql} AND employer_id IN {}", placeholders(2, 1, batch.len())), &args).await?;
    }
    Ok(rows)
}

/// Each grant's employers, by name.
pub(super) async fn employers_of(
    tx: &mut Tx,
    ids: &[&GrantId],
) -> Result<HashMap<GrantId, Vec<GrantEmployer>>> {
    let mut found: HashMap<GrantId, Vec<GrantEmployer>> = HashMap::new();
    for batch in ids.chunks(BATCH) {
        let sql = format!(
            "SELECT grant_id, employer_id, name, enabled FROM broker_employers WHERE grant_id IN {} \
             ORDER BY lower(name), employer_id",
            placeholders(1, 1, batch.len())
        );
        let args: Vec<Arg<'_>> = batch.iter().copied().map(Arg::from).collect();
        for row in tx.rows(&sql, &args).await? {
            let employer = GrantEmployer {
                id: row.parse("employer_id")?,
                name: row.get("name")?,
                enabled: row.flag("enabled")?,
            };
            found.entry(row.parse("grant_id")?).or_default().push(employer);
        }
    }
    Ok(found)
}
