//! The cold path's read: which grants could serve a call, and what each has ready.

use std::collections::HashMap;

use super::db::{Arg, BATCH, Keyring, Row, Tx, placeholders};
use super::tables::{access_tokens, denials, employers, grants};
use super::{Result, Store};
use crate::config::Audiences;
use crate::model::{
    Candidate, EmployerId, Grant, GrantId, GrantState, Selector, StoredRefusal, TokenSlot, TokenSource,
};

/// A source and an employer to look up, and whether the source has that employer enabled.
pub type Wanted = (TokenSource, Option<EmployerId>, bool);

/// All that is stored for one source and employer.
pub struct SlotState {
    /// Among the slots that were asked for.
    position: usize,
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
        for (batch, first) in wanted.chunks(BATCH).zip((0..).step_by(BATCH)) {
            let names: Vec<String> = batch.iter().map(|(source, ..)| source.name()).collect();
            let args: Vec<Arg<'_>> = (batch.iter().zip(&names).zip(first..))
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
                states.extend(self.state(tx, &row, wanted)?);
            }
        }
        Ok(states)
    }

    fn state(&self, tx: &Tx, row: &Row, wanted: &[Wanted]) -> Result<Option<SlotState>> {
        let position = row.get::<i64>("n")? as usize;
        let (source, employer, enabled) = &wanted[position];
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
        let client_id = grant.as_ref().and_then(|grant| grant.client_id.clone());
        let other_client = client_id.filter(|id| id != self.audiences.client_id(&app));
        let candidate = Candidate {
            state: health.map_or(GrantState::Active, |health| health.state),
            consented_at: grant.as_ref().map_or(0, |grant| grant.consented_at),
            enabled: *enabled,
            token: access_tokens::read(tx, self.keys, row, &slot),
            refusal: (other_client.map(StoredRefusal::OtherClient))
                .or_else(|| StoredRefusal::of(health, denials::read(row).as_ref(), tx.now)),
            slot,
        };
        Ok(Some(SlotState { position, app, candidate, grant }))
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

/// For each of `selectors` that names a user: its position, that user's grant, and whether it has the employer enabled.
async fn grants_of_users(tx: &mut Tx, selectors: &[Selector<'_>]) -> Result<Vec<(usize, GrantId, bool)>> {
    let named = selectors.iter().zip(0..).filter_map(|(selector, n)| {
        Some(*args![n, selector.app, selector.user?, selector.employer.map_or("", EmployerId::as_str)])
    });
    let mut found = Vec::new();
    for batch in named.collect::<Vec<_>>().chunks(BATCH) {
        let sql = format!(
            "SELECT s.column1 AS n, (SELECT id FROM broker_grants WHERE app = s.column2 AND user_id = s.column3) AS id, \
             (SELECT enabled FROM broker_employers WHERE employer_id = s.column4 AND grant_id = \
              (SELECT id FROM broker_grants WHERE app = s.column2 AND user_id = s.column3)) AS enabled \
             FROM (VALUES {}) AS s",
            placeholders(1, batch.len(), 4)
        );
        for row in tx.rows(&sql, batch.as_flattened()).await? {
            let position = row.get::<i64>("n")? as usize;
            let is_enabled = selectors[position].employer.is_none()
                || row.get_or_default::<Option<i64>>("enabled").is_some_and(|flag| flag != 0);
            found.extend(row.parse_or_none("id").map(|id| (position, id, is_enabled)));
        }
    }
    Ok(found)
}

impl Store {
    /// For each of `selectors`, what may serve it, in no order. With a user, that is the user's grant alone.
    pub async fn candidates(&self, selectors: &[Selector<'_>]) -> Result<Vec<Vec<Candidate>>> {
        self.check_up()?;
        let mut tx = self.db.read().await?;
        let mut by_employer: HashMap<&EmployerId, Vec<usize>> = HashMap::new();
        let (mut askers, mut wanted) = (Vec::new(), Vec::new());
        let mut want = |position: usize, source: TokenSource, is_enabled: bool| {
            askers.push(position);
            wanted.push((source, selectors[position].employer.cloned(), is_enabled));
        };
        for (position, selector) in selectors.iter().enumerate() {
            match (selector.has_grants, selector.user, selector.employer) {
                (false, ..) => want(position, TokenSource::App(selector.app.into()), true),
                (true, None, Some(employer)) => by_employer.entry(employer).or_default().push(position),
                _ => {}
            }
        }
        for (position, grant, is_enabled) in grants_of_users(&mut tx, selectors).await? {
            want(position, TokenSource::Grant(grant), is_enabled);
        }
        let ids: Vec<&EmployerId> = by_employer.keys().copied().collect();
        for (grant, employer) in employers::with_ids(&mut tx, &ids).await? {
            for position in by_employer.get(&employer.id).into_iter().flatten() {
                want(*position, TokenSource::Grant(grant.clone()), employer.enabled);
            }
        }
        let mut found: Vec<Vec<Candidate>> = selectors.iter().map(|_| Vec::new()).collect();
        for state in self.read_slots(&mut tx, &wanted).await? {
            let position = askers[state.position];
            if state.app == selectors[position].app {
                found[position].push(state.candidate);
            }
        }
        tx.commit(found).await
    }

    /// Each enabled employer of these grants, with the grant's app.
    pub async fn enabled_slots(&self, grants: &[Grant]) -> Result<Vec<(String, Candidate)>> {
        let wanted: Vec<Wanted> = (grants.iter())
            .flat_map(|grant| {
                grant.employers.iter().filter(|one| one.enabled).map(|one| (&grant.id, &one.id))
            })
            .map(|(grant, employer)| (TokenSource::Grant(grant.clone()), Some(employer.clone()), true))
            .collect();
        let mut tx = self.db.scan().await?;
        let states = self.read_slots(&mut tx, &wanted).await?;
        tx.commit(states.into_iter().map(|state| (state.app, state.candidate)).collect()).await
    }

    pub(super) async fn slot_state(&self, tx: &mut Tx, slot: &TokenSlot) -> Result<Option<SlotState>> {
        Ok(self.read_slots(tx, &[(slot.source.clone(), slot.employer.clone(), true)]).await?.pop())
    }

    async fn read_slots(&self, tx: &mut Tx, wanted: &[Wanted]) -> Result<Vec<SlotState>> {
        SlotReader { keys: &self.keys(), audiences: &self.audiences }.read(tx, wanted).await
    }

    /// Forgets a token that Indeed rejected and that cannot be replaced.
    pub async fn drop_token(&self, slot: &TokenSlot, serial: i64) -> Result<()> {
        let mut tx = self.db.write().await?;
        access_tokens::delete(&mut tx, slot, serial).await?;
        tx.commit(()).await
    }
}
