//! The cold path's read: which grants could serve a call, and what each has ready.

use std::collections::HashMap;

use super::db::{Arg, BATCH, Keyring, Row, Tx, placeholders};
use super::tables::{access_tokens, denials, employers, grants};
use super::{Result, Store};
use crate::config::Audiences;
use crate::model::{Candidate, EmployerId, GrantState, StoredRefusal, TokenSlot, TokenSource, UserId};

/// A source and an employer to look up, and whether the source has that employer enabled.
pub type Wanted = (TokenSource, Option<EmployerId>, bool);

/// All that is stored for one source and employer.
pub struct SlotState {
    pub app: String,
    pub candidate: Candidate,
    /// Absent for an app's own credentials.
    pub grant: Option<grants::Status>,
}

/// Reads slots, with what it takes to tell whether a stored token can be used.
pub struct SlotReader<'a> {
    pub keys: &'a Keyring,
    pub audiences: &'a Audiences,
}

impl SlotReader<'_> {
    /// Leaves out a grant that does not exist.
    ///
    /// The planner gets no choice of where to start. With stale statistics, as after a bulk import, PostgreSQL would
    /// otherwise walk all of an app's grants.
    pub async fn read(&self, tx: &mut Tx, wanted: &[Wanted]) -> Result<Vec<SlotState>> {
        let mut states = Vec::new();
        for batch in wanted.chunks(BATCH) {
            let names: Vec<String> = batch.iter().map(|(source, ..)| source.name()).collect();
            let args: Vec<Arg<'_>> = (batch.iter().zip(&names).zip(0..))
                .flat_map(|(((_, employer, _), name), n)| {
                    *args![n, name, employer.as_ref().map_or("", EmployerId::as_str)]
                })
                .collect();
            let sql = format!(
                "SELECT s.column1 AS n, {}, {}, {} FROM (VALUES {}) AS s \
                 LEFT JOIN broker_grants g ON g.id = s.column2 \
                 LEFT JOIN broker_access_tokens t ON t.source = s.column2 AND t.employer_id = s.column3 \
                 LEFT JOIN broker_denials d ON d.source = s.column2 AND d.employer_id = s.column3",
                grants::STATUS_COLUMNS,
                access_tokens::COLUMNS,
                denials::COLUMNS,
                placeholders(1, batch.len(), 3)
            );
            for row in tx.rows(&sql, &args).await? {
                states.extend(self.state(tx, &row, &batch[row.get::<i64>("n")? as usize])?);
            }
        }
        Ok(states)
    }

    fn state(&self, tx: &Tx, row: &Row, (source, employer, enabled): &Wanted) -> Result<Option<SlotState>> {
        let (app, grant) = match source {
            TokenSource::App(name) => (name.clone(), None),
            TokenSource::Grant(_) if row.get::<Option<String>>("id")?.is_none() => return Ok(None),
            TokenSource::Grant(_) => {
                grants::read_status(row).map(|grant| (grant.app.clone(), Some(grant)))?
            }
        };
        let slot = TokenSlot {
            source: source.clone(),
            employer: employer.clone(),
            audience: self.audiences.of(&app),
        };
        let health = grant.as_ref().map(|grant| &grant.health);
        let candidate = Candidate {
            state: health.map_or(GrantState::Active, |health| health.state),
            consented_at: grant.as_ref().map_or(0, |grant| grant.consented_at),
            enabled: *enabled,
            token: access_tokens::read(tx, self.keys, row, &slot),
            refusal: StoredRefusal::of(health, denials::read(row).as_ref(), tx.now),
            slot,
        };
        Ok(Some(SlotState { app, candidate, grant }))
    }

    /// The grants that list each of `ids`, by app and employer.
    pub async fn by_employer(
        &self,
        tx: &mut Tx,
        ids: &[&EmployerId],
    ) -> Result<HashMap<(String, EmployerId), Vec<Candidate>>> {
        let listed = employers::with_ids(tx, ids).await?.into_iter();
        let wanted: Vec<Wanted> =
            listed.map(|(grant, one)| (TokenSource::Grant(grant), Some(one.id), one.enabled)).collect();
        let mut found: HashMap<_, Vec<Candidate>> = HashMap::new();
        for SlotState { app, candidate, .. } in self.read(tx, &wanted).await? {
            if let Some(employer) = candidate.slot.employer.clone() {
                found.entry((app, employer)).or_default().push(candidate);
            }
        }
        Ok(found)
    }
}

impl Store {
    /// The grants of `app` that may serve a call, in no order. With a user, it is that user's alone.
    pub async fn candidates(
        &self,
        app: &str,
        user: Option<&UserId>,
        employer: Option<&EmployerId>,
    ) -> Result<Vec<Candidate>> {
        let _turn = self.lookups.acquire().await;
        self.check_up()?;
        let (mut tx, keys) = (self.db.read().await?, self.keys());
        let reader = SlotReader { keys: &keys, audiences: &self.audiences };
        let found = match (user, employer) {
            (None, None) => Vec::new(),
            (None, Some(id)) => reader
                .by_employer(&mut tx, &[id])
                .await?
                .remove(&(app.into(), id.clone()))
                .unwrap_or_default(),
            (Some(user), _) => {
                let Some(grant) = grants::id_of_user(&mut tx, app, user).await? else {
                    return tx.commit(Vec::new()).await;
                };
                let enabled = match employer {
                    Some(employer) => employers::is_enabled(&mut tx, &grant, employer).await?,
                    None => true,
                };
                let states =
                    reader.read(&mut tx, &[(TokenSource::Grant(grant), employer.cloned(), enabled)]).await?;
                states.into_iter().map(|state| state.candidate).collect()
            }
        };
        tx.commit(found).await
    }

    /// The one candidate of a client-credentials app.
    pub async fn app_candidates(&self, app: &str, employer: Option<&EmployerId>) -> Result<Vec<Candidate>> {
        let _turn = self.lookups.acquire().await;
        self.check_up()?;
        let mut tx = self.db.read().await?;
        let state = self.slot_state(&mut tx, TokenSource::App(app.into()), employer).await?;
        tx.commit(state.into_iter().map(|state| state.candidate).collect()).await
    }

    pub(super) async fn slot_state(
        &self,
        tx: &mut Tx,
        source: TokenSource,
        employer: Option<&EmployerId>,
    ) -> Result<Option<SlotState>> {
        let keys = self.keys();
        let reader = SlotReader { keys: &keys, audiences: &self.audiences };
        Ok(reader.read(tx, &[(source, employer.cloned(), true)]).await?.pop())
    }

    /// Forgets a token that Indeed rejected and that cannot be replaced.
    pub async fn drop_token(&self, slot: &TokenSlot, serial: i64) -> Result<()> {
        let mut tx = self.db.write().await?;
        access_tokens::delete(&mut tx, slot, serial).await?;
        tx.commit(()).await
    }
}
