//! Finds the right access token for a call, and keeps the grants behind it alive.
//!
//! A call goes down these steps only as far as it must: `cache`, `flight` (one lookup for all callers of
//! a key), `resolve` (which grant), `exchange` (lease, call, save).

mod backoff;
mod cache;
pub mod consent;
mod exchange;
mod flight;
mod gate;
mod import;
mod key;
mod lifetime;
mod metrics;
mod resolve;
mod table;
mod upkeep;
mod verdict;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use prometheus::Registry;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use cache::Token;
pub use import::ImportError;
pub use key::{KeyRef, SelectError};

use crate::config::Settings;
use crate::indeed::Indeed;
use crate::model::{Cause, ChangePosition, StoredRefusal};
use crate::store::{self, Store};

/// Early refreshes that may be queued at once. The rest wait their turn as bare timers.
const BACKGROUND_FLIGHTS: usize = 1024;

/// Why there is no token.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    #[error("no grant serves this call")]
    NotConnected,
    #[error("{}", .0.explain())]
    ConsentRequired(Cause),
    #[error("{0}")]
    EmployerDenied(String),
    #[error("{why}")]
    Unavailable { why: String, retry_in: Duration },
    #[error("too many calls are waiting for a token")]
    Overloaded,
}

impl Failure {
    fn unavailable(why: impl ToString) -> Self {
        Self::Unavailable { why: why.to_string(), retry_in: Duration::from_secs(1) }
    }

    /// Whether retrying will not help.
    pub fn is_final(&self) -> bool {
        !matches!(self, Self::Unavailable { .. } | Self::Overloaded)
    }
}

impl From<store::Error> for Failure {
    fn from(error: store::Error) -> Self {
        Self::unavailable(error)
    }
}

impl From<StoredRefusal> for Failure {
    fn from(block: StoredRefusal) -> Self {
        match block {
            StoredRefusal::ConsentRequired(cause) => Self::ConsentRequired(cause),
            StoredRefusal::EmployerDenied { error } => Self::EmployerDenied(error),
            StoredRefusal::Failing { error, retry_in } => {
                Self::Unavailable { why: format!("the grant is failing: {error}"), retry_in }
            }
        }
    }
}

pub struct Tokens {
    pub settings: Arc<Settings>,
    pub store: Store,
    pub indeed: Indeed,
    /// Written only under the lock on `flights`.
    cache: table::Table,
    flights: flight::Flights,
    waiters: AtomicUsize,
    background: Arc<Semaphore>,
    /// One exchange at a time for each lease.
    turns: gate::Turns,
    /// The cap on exchanges across all grants.
    capacity: Arc<gate::Gate>,
    backoff: backoff::Backoff,
    /// How far the store's list of changes has been applied.
    position: tokio::sync::Mutex<ChangePosition>,
    metrics: metrics::Metrics,
    /// Token work runs here, away from the proxy's threads and from any caller's lifetime.
    runtime: Handle,
    /// Work that the process must not exit before.
    protected: TaskTracker,
    stopping: CancellationToken,
}

impl Tokens {
    /// Starts the background work on the current runtime.
    pub async fn start(
        settings: Arc<Settings>,
        store: Store,
        indeed: Indeed,
        registry: &Registry,
    ) -> store::Result<Arc<Self>> {
        let tokens = Arc::new(Self {
            cache: table::Table::new(settings.tokens.cache_entries),
            flights: flight::Flights::default(),
            waiters: AtomicUsize::new(0),
            background: Arc::new(Semaphore::new(BACKGROUND_FLIGHTS)),
            turns: gate::Turns::default(),
            capacity: gate::Gate::new(settings.tokens.concurrency),
            backoff: backoff::Backoff::new(&settings),
            position: store.latest_change().await?.into(),
            metrics: metrics::Metrics::new(registry, &settings.apps),
            runtime: Handle::current(),
            protected: TaskTracker::new(),
            stopping: CancellationToken::new(),
            settings,
            store,
            indeed,
        });
        for app in tokens.settings.apps.iter() {
            tokens.credentials_changed(app).await?;
        }
        tokens.start_upkeep();
        Ok(tokens)
    }

    /// Runs `work` to its end, whatever becomes of the caller, and holds up the exit until then.
    pub async fn protect<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<T, Failure> {
        self.protected
            .spawn_on(work, &self.runtime)
            .await
            .map_err(|_| Failure::unavailable("the work was cut short"))
    }

    /// Runs `work` on the thread that has the store's connections.
    pub fn spawn<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
        self.runtime.spawn(work)
    }

    /// Ends early refreshes and keep-alives. Callers still get exchanges.
    pub fn stop_background(&self) {
        self.stopping.cancel();
    }

    /// Starts no more exchanges, and waits until those under way are saved.
    pub async fn finish(&self) {
        self.stop_background();
        self.protected.close();
        self.protected.wait().await;
    }

    /// Refresh tokens that exist only in this process's memory.
    pub fn unsaved(&self) -> i64 {
        self.metrics.unsaved.get()
    }
}
