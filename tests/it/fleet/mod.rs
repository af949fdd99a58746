//! Several processes on one store.

/// Runs each of these functions as two tests, one on each database. A function gets a hook that puts
/// settings on that store.
macro_rules! on_both_stores {
    ($($(#[$attribute:meta])* $name:ident,)*) => {
        mod sqlite {
            $(#[tokio::test] $(#[$attribute])* async fn $name() { super::$name(&crate::harness::Setup::on_sqlite).await })*
        }
        mod postgres {
            $(#[tokio::test] #[ignore = "needs PostgreSQL"] async fn $name() {
                let postgres = crate::harness::Postgres::start().await;
                super::$name(&|setup| postgres.store_for(setup)).await
            })*
        }
    };
}

mod backup;
mod chaos;
mod fixtures;
mod keys;
mod outage;
mod postgres;
mod replicas;

use crate::harness::{Setup, World};

type OnStore<'a> = &'a dyn Fn(Setup) -> Setup;

/// Against a server that revokes a grant when a spent refresh token returns.
async fn strict_world(employers: usize, configure: impl FnOnce(Setup) -> Setup) -> World {
    World::start_with(&["--rotation=revoke_on_reuse"], employers, configure).await
}
