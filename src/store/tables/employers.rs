//! `broker_employers`: the employers that Indeed lists for each grant, and which are enabled.

use std::collections::HashMap;

use crate::model::{Employer, EmployerId, GrantEmployer, GrantId};
use crate::store::db::{Arg, BATCH, Result, Row, Tx, placeholders};

/// Each grant's employers, by name.
pub async fn of_grants(tx: &mut Tx, ids: &[&GrantId]) -> Result<HashMap<GrantId, Vec<GrantEmployer>>> {
    let mut found: HashMap<GrantId, Vec<GrantEmployer>> = HashMap::new();
    for (grant, employer) in select_in(tx, "grant_id", ids.iter().copied().map(Arg::from).collect()).await? {
        found.entry(grant).or_default().push(employer);
    }
    Ok(found)
}

pub async fn of_grant(tx: &mut Tx, id: &GrantId) -> Result<Vec<GrantEmployer>> {
    Ok(of_grants(tx, &[id]).await?.remove(id).unwrap_or_default())
}

/// Every grant's row for these employers.
pub async fn with_ids(tx: &mut Tx, ids: &[&EmployerId]) -> Result<Vec<(GrantId, GrantEmployer)>> {
    select_in(tx, "employer_id", ids.iter().copied().map(Arg::from).collect()).await
}

async fn select_in(tx: &mut Tx, column: &str, values: Vec<Arg<'_>>) -> Result<Vec<(GrantId, GrantEmployer)>> {
    let mut found = Vec::new();
    for batch in values.chunks(BATCH) {
        let sql = format!(
            "SELECT grant_id, employer_id, name, enabled FROM broker_employers WHERE {column} IN {} \
             ORDER BY lower(name), employer_id",
            placeholders(1, 1, batch.len())
        );
        found.extend(tx.read_all(&sql, batch, read).await?);
    }
    Ok(found)
}

pub fn read(row: &Row) -> Result<(GrantId, GrantEmployer)> {
    let (id, name, enabled) =
        (row.parse("employer_id")?, row.get_or_default("name"), row.get_or_default::<i64>("enabled") != 0);
    Ok((row.parse("grant_id")?, GrantEmployer { id, name, enabled }))
}

pub async fn has_disabled(tx: &mut Tx, grant: &GrantId) -> Result<bool> {
    let sql = "SELECT count(*) AS n FROM broker_employers WHERE grant_id = $1 AND enabled = 0";
    Ok(tx.number(sql, args![grant]).await? > 0)
}

/// Adds employers, or gives them their new names.
pub async fn put(tx: &mut Tx, grant: &GrantId, employers: &[&Employer], enable_new: bool) -> Result<()> {
    for batch in employers.chunks(BATCH) {
        let args: Vec<Arg<'_>> = batch
            .iter()
            .flat_map(|employer| *args![grant, &employer.id, &employer.name, enable_new])
            .collect();
        let sql = format!(
            "INSERT INTO broker_employers (grant_id, employer_id, name, enabled) VALUES {} \
             ON CONFLICT (grant_id, employer_id) DO UPDATE SET name = excluded.name",
            placeholders(1, batch.len(), 4)
        );
        tx.run(&sql, &args).await?;
    }
    Ok(())
}

/// Enables or disables those of `employers` that the grant has, and returns how many that is.
pub async fn set_enabled(
    tx: &mut Tx,
    grant: &GrantId,
    employers: &[EmployerId],
    enabled: bool,
) -> Result<u64> {
    let sql = "UPDATE broker_employers SET enabled = $2 WHERE grant_id = $1 AND employer_id IN";
    tx.run_for_each(sql, args![grant, enabled], employers).await
}

pub async fn enable_all(tx: &mut Tx, grant: &GrantId) -> Result<u64> {
    tx.run("UPDATE broker_employers SET enabled = 1 WHERE grant_id = $1", args![grant]).await
}

pub async fn delete(tx: &mut Tx, grant: &GrantId, employers: &[EmployerId]) -> Result<()> {
    let sql = "DELETE FROM broker_employers WHERE grant_id = $1 AND employer_id IN";
    tx.run_for_each(sql, args![grant], employers).await.map(drop)
}

/// The grant's employers that another grant lists too.
pub async fn shared(tx: &mut Tx, grant: &GrantId) -> Result<Vec<EmployerId>> {
    let sql = "SELECT employer_id FROM broker_employers e WHERE grant_id = $1 AND EXISTS \
               (SELECT 1 FROM broker_employers o WHERE o.employer_id = e.employer_id AND o.grant_id <> $1)";
    tx.read_all(sql, args![grant], |row| row.parse("employer_id")).await
}
