//! Employers across grants: who lists each, who serves it, and who was refused it.

use std::collections::HashMap;

use crate::base::{Employer, EmployerId, GrantId, UserId};
use crate::store::sql::{Arg, Row};
use crate::store::{GrantState, Result, Source, Store};

/// Indeed's last refusal of an employer, which stands until a token for it is issued.
#[derive(Clone, Debug)]
pub struct Denial {
    pub error: String,
    /// Calls before this time, in Unix milliseconds, are refused without asking Indeed.
    pub retry_at: i64,
}

/// One employer of one grant.
pub struct Membership {
    pub employer: Employer,
    pub app: String,
    pub grant: GrantId,
    pub user: Option<UserId>,
    pub email: Option<String>,
    pub state: GrantState,
    pub enabled: bool,
    /// Whether a call that names only the employer gets this grant's token.
    pub serving: bool,
    pub denial: Option<Denial>,
}

#[derive(Debug, Default)]
pub struct RosterFilter {
    pub app: Option<String>,
    pub state: Option<GrantState>,
    pub employer: Option<EmployerId>,
    pub user: Option<UserId>,
    pub reference: Option<String>,
    pub grant: Option<GrantId>,
    /// Start after this row.
    pub after: Option<(EmployerId, GrantId)>,
}

/// The first of [`Store::candidates`] that has a token, or that nothing bars from getting one. `$1` is now.
const SERVING: &str = "SELECT c.id FROM broker_employers m JOIN broker_grants c ON c.id = m.grant_id \
    LEFT JOIN broker_access_tokens t ON t.source = c.id AND t.employer_id = m.employer_id \
    LEFT JOIN broker_denials n ON n.source = c.id AND n.employer_id = m.employer_id \
    WHERE m.employer_id = page.employer_id AND m.enabled = 1 AND c.app || '' = page.app \
    AND (t.expires_at > $1 OR (c.state || '' = 'active' AND coalesce(n.retry_at, 0) <= $1)) \
    ORDER BY CASE c.state WHEN 'active' THEN 0 WHEN 'failing' THEN 1 ELSE 2 END, c.consented_at DESC, c.id LIMIT 1";

impl Store {
    /// Up to `limit` rows, by employer and then by grant.
    pub async fn roster(&self, filter: &RosterFilter, limit: usize) -> Result<Vec<Membership>> {
        self.check_up()?;
        let mut tx = self.pools.read().await?;
        // `|| ''` keeps the planners on the employers' index, which is already in the order wanted.
        let conditions = [
            ("g.app || ''", filter.app.as_deref()),
            ("g.state || ''", filter.state.map(GrantState::as_str)),
            ("e.employer_id", filter.employer.as_ref().map(EmployerId::as_str)),
            ("e.grant_id", filter.grant.as_ref().map(GrantId::as_str)),
            ("g.user_id", filter.user.as_ref().map(UserId::as_str)),
            ("g.reference", filter.reference.as_deref()),
        ];
        let (mut picked, mut args) = (String::from("1 = 1"), vec![Arg::from(tx.now)]);
        for (column, value) in conditions.into_iter().filter(|(_, value)| value.is_some()) {
            args.push(value.into());
            picked += &format!(" AND {column} = ${}", args.len());
        }
        if let Some((employer, grant)) = &filter.after {
            args.extend(args![employer, grant]);
            picked += &format!(" AND (e.employer_id, e.grant_id) > (${}, ${})", args.len() - 1, args.len());
        }
        let sql = format!(
            "SELECT page.*, d.error, d.retry_at, ({SERVING}) AS serving FROM \
             (SELECT e.employer_id, e.grant_id, e.name, e.enabled, g.app, g.user_id, g.email, g.state \
              FROM broker_employers e JOIN broker_grants g ON g.id = e.grant_id WHERE {picked} \
              ORDER BY e.employer_id, e.grant_id LIMIT {limit}) AS page \
             LEFT JOIN broker_denials d ON d.source = page.grant_id AND d.employer_id = page.employer_id \
             ORDER BY page.employer_id, page.grant_id"
        );
        let rows = tx.rows(&sql, &args).await?.iter().map(read_membership).collect::<Result<_>>()?;
        tx.finish(rows).await
    }

    /// The employers that Indeed last refused to `source`.
    pub async fn denials(&self, source: &Source) -> Result<HashMap<EmployerId, Denial>> {
        self.check_up()?;
        let mut tx = self.pools.read().await?;
        let sql =
            "SELECT employer_id, error, retry_at FROM broker_denials WHERE source = $1 AND employer_id <> ''";
        let mut denials = HashMap::new();
        for row in tx.rows(sql, args![&source.name()]).await? {
            denials.extend(row.parse_optional("employer_id")?.zip(read_denial(&row)?));
        }
        tx.finish(denials).await
    }
}

fn read_membership(row: &Row) -> Result<Membership> {
    let grant: GrantId = row.parse("grant_id")?;
    Ok(Membership {
        employer: Employer { id: row.parse("employer_id")?, name: row.get("name")? },
        app: row.get("app")?,
        user: row.parse_optional("user_id")?,
        email: row.get("email")?,
        state: row.parse("state")?,
        enabled: row.flag("enabled")?,
        serving: row.parse_optional::<GrantId>("serving")?.as_ref() == Some(&grant),
        denial: read_denial(row)?,
        grant,
    })
}

fn read_denial(row: &Row) -> Result<Option<Denial>> {
    let (error, retry_at) = (row.get::<Option<String>>("error")?, row.get::<Option<i64>>("retry_at")?);
    Ok(error.zip(retry_at).map(|(error, retry_at)| Denial { error, retry_at }))
}
