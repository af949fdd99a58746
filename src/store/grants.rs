//! Grants as operators see them: reading, listing, counting and deleting.

use super::db::{Arg, Tx};
use super::tables::{access_tokens, denials, employers, grants};
use super::{Result, Store, changes};
use crate::model::{
    AccessToken, EmployerId, EventKind, Grant, GrantCount, GrantFilter, GrantId, GrantState, TokenSource,
    UserId,
};

impl Store {
    pub async fn grant(&self, id: &GrantId) -> Result<Option<Grant>> {
        self.check_up()?;
        let mut tx = self.db.read().await?;
        let grant = whole_grant(&mut tx, id).await?;
        tx.commit(grant).await
    }

    /// Up to `limit` grants, in the order of their ids.
    pub async fn grants(&self, filter: &GrantFilter, limit: usize) -> Result<Vec<Grant>> {
        let conditions = [
            ("app = ?", filter.app.as_deref()),
            ("state = ?", filter.state.map(GrantState::as_str)),
            ("user_id = ?", filter.user.as_ref().map(UserId::as_str)),
            ("reference = ?", filter.reference.as_deref()),
            ("id > ?", filter.after.as_ref().map(GrantId::as_str)),
            (
                "id IN (SELECT grant_id FROM broker_employers WHERE employer_id = ?)",
                filter.employer.as_ref().map(EmployerId::as_str),
            ),
        ];
        let (mut sql, mut args) = (String::from("WHERE 1 = 1"), Vec::new());
        for (condition, value) in conditions.into_iter().filter(|(_, value)| value.is_some()) {
            args.push(Arg::from(value));
            sql += &format!(" AND {}", condition.replace('?', &format!("${}", args.len())));
        }
        self.check_up()?;
        let mut tx = self.db.read().await?;
        let grants = whole_grants(&mut tx, &format!("{sql} ORDER BY id LIMIT {limit}"), &args).await?;
        tx.commit(grants).await
    }

    /// Erases a grant with all its tokens, and returns it as it was.
    pub async fn delete_grant(&self, id: &GrantId) -> Result<Option<Grant>> {
        self.check_up()?;
        let mut tx = self.db.write().await?;
        tx.lock(id.as_str()).await?;
        let grant = whole_grant(&mut tx, id).await?;
        if grant.is_some() {
            self.record(&mut tx, id, EventKind::Deleted, "The grant and its tokens were erased.").await?;
            changes::announce(&mut tx, id, &[]).await?;
            erase(&mut tx, id).await?;
        }
        tx.commit(grant).await.inspect(|_| self.recent_tokens.forget(id))
    }

    /// The user's grant with one of its access tokens, other than the one with the serial `except`.
    pub async fn earlier_token(
        &self,
        app: &str,
        user: &UserId,
        except: i64,
    ) -> Result<Option<(GrantId, AccessToken)>> {
        let mut tx = self.db.read().await?;
        let Some(id) = grants::id_of_user(&mut tx, app, user).await? else { return tx.commit(None).await };
        let token = access_tokens::oldest(&mut tx, &self.keys(), &id, self.audiences.of(app), except).await?;
        tx.commit(token.map(|token| (id, token))).await
    }

    /// For when Indeed has ended all of a grant's access tokens but the one with the serial `except`.
    pub async fn drop_tokens(&self, id: &GrantId, except: i64) -> Result<()> {
        let mut tx = self.db.write().await?;
        tx.lock(id.as_str()).await?;
        access_tokens::delete_others(&mut tx, id, except).await?;
        changes::announce(&mut tx, id, &[]).await?;
        tx.commit(()).await
    }

    pub async fn grant_counts(&self) -> Result<Vec<GrantCount>> {
        self.check_up()?;
        let mut tx = self.db.read().await?;
        let counts = grants::counts(&mut tx).await?;
        tx.commit(counts).await
    }

    /// Makes refusals that were given under other client credentials due for a recheck now.
    pub async fn recheck_refused(&self, app: &str, credentials: i64) -> Result<()> {
        let mut tx = self.db.write().await?;
        grants::recheck_refused(&mut tx, app, self.audiences.client_id(app), credentials).await?;
        tx.commit(()).await
    }
}

pub async fn whole_grant(tx: &mut Tx, id: &GrantId) -> Result<Option<Grant>> {
    Ok(whole_grants(tx, "WHERE id = $1", args![id]).await?.pop())
}

/// The grants that `rest`, the SQL after the table's name, picks, each with its employers.
pub async fn whole_grants(tx: &mut Tx, rest: &str, args: &[Arg<'_>]) -> Result<Vec<Grant>> {
    let mut found = grants::select(tx, rest, args).await?;
    let ids: Vec<&GrantId> = found.iter().map(|grant| &grant.id).collect();
    let mut employers = employers::of_grants(tx, &ids).await?;
    for grant in &mut found {
        grant.employers = employers.remove(&grant.id).unwrap_or_default();
    }
    Ok(found)
}

/// Forgets the grant's access tokens and denials.
pub async fn forget_tokens(tx: &mut Tx, id: &GrantId) -> Result<()> {
    access_tokens::delete_of_grant(tx, id).await?;
    denials::delete_of_source(tx, &TokenSource::Grant(id.clone())).await
}

pub async fn erase(tx: &mut Tx, id: &GrantId) -> Result<()> {
    forget_tokens(tx, id).await?;
    grants::delete(tx, id).await
}
