//! The bounded table of tokens in memory.
//!
//! A lookup writes nothing but one flag, and follows one pointer. A general cache's lists cost many more
//! cache misses once there are thousands of tokens. A shard is locked for writing only briefly.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use hashbrown::HashTable;

use super::Failure;
use super::cache::Token;
use super::key::{Key, KeyRef};
use crate::base::{Moment, lock};
use crate::model::TokenNeed;

const SHARDS: usize = 64;
const EPOCHS: usize = 4096;

/// Each token with its key's hash, so that growing a shard reads no token.
type Shard = HashTable<(u64, Arc<Token>)>;

pub struct Table {
    shards: Vec<RwLock<Shard>>,
    hasher: foldhash::fast::RandomState,
    capacity: usize,
    len: AtomicUsize,
    /// The shard from which the next token is evicted.
    hand: AtomicUsize,
    /// By a key's hash, how often the store has changed for it. The shards are written only under this lock. So a change
    /// either keeps a lookup that it overtook from publishing, or removes what that published.
    epochs: Mutex<Vec<u32>>,
}

impl Table {
    pub fn new(capacity: usize) -> Self {
        let shards = std::iter::repeat_with(RwLock::default).take(SHARDS).collect();
        Self {
            shards,
            hasher: Default::default(),
            capacity,
            len: AtomicUsize::new(0),
            hand: AtomicUsize::new(0),
            epochs: vec![0; EPOCHS].into(),
        }
    }

    /// The hash, and the shard. Its bits are ones that hashbrown does not use.
    fn locate(&self, key: KeyRef<'_>) -> (u64, usize) {
        let hash = self.hasher.hash_one(key);
        (hash, (hash >> 40) as usize % SHARDS)
    }

    fn read(&self, shard: usize) -> RwLockReadGuard<'_, Shard> {
        self.shards[shard].read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self, shard: usize) -> RwLockWriteGuard<'_, Shard> {
        self.shards[shard].write().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn valid(&self, key: KeyRef<'_>, now: Moment) -> Option<Arc<Token>> {
        let (hash, shard) = self.locate(key);
        let shard = self.read(shard);
        let (_, token) = shard.find(hash, |(_, token)| token.key() == key)?;
        token.recently_used.store(true, Ordering::Relaxed);
        (!token.expires_at.has_passed(now)).then(|| token.clone())
    }

    fn epoch_index(&self, key: &Key) -> usize {
        self.locate(key.borrowed()).0 as usize % EPOCHS
    }

    /// Read it before the store, for [`Table::publish`].
    pub fn epoch(&self, key: &Key) -> u32 {
        lock(&self.epochs)[self.epoch_index(key)]
    }

    /// Caches what a lookup found, and returns false if the store has changed since `epoch`.
    ///
    /// If another lookup has published a token that will do, `found` becomes that one, which may be the newer.
    pub fn publish(
        &self,
        key: &Key,
        epoch: u32,
        need: TokenNeed,
        found: &mut Result<Arc<Token>, Failure>,
    ) -> bool {
        let epochs = lock(&self.epochs);
        if epochs[self.epoch_index(key)] != epoch {
            return false;
        }
        let cached =
            self.valid(key.borrowed(), Moment::now()).filter(|token| need.unwanted() != Some(token.serial));
        match (&*found, cached, need) {
            (Ok(_), Some(cached), _) => *found = Ok(cached),
            (Ok(token), None, _) => self.insert(token.clone()),
            (Err(Failure::NotConnected), ..) | (Err(_), None, TokenNeed::Replacement(..)) => self.remove(key),
            (Err(_), ..) => {}
        }
        true
    }

    /// Drops what is cached for `key`, and makes lookups under way for it read the store again.
    pub fn forget(&self, key: &Key) {
        let epoch = &mut lock(&self.epochs)[self.epoch_index(key)];
        *epoch = epoch.wrapping_add(1);
        self.remove(key);
    }

    fn insert(&self, token: Arc<Token>) {
        let (hash, shard) = self.locate(token.key());
        if let Some((_, old)) = self.write(shard).find_mut(hash, |(_, old)| old.key == token.key) {
            *old = token;
            return;
        }
        while self.len() >= self.capacity {
            self.evict();
        }
        self.write(shard).insert_unique(hash, (hash, token), |(hash, _)| *hash);
        self.len.fetch_add(1, Ordering::Relaxed);
    }

    /// Takes a token from the next shard: one that was not used since it was last looked at, if a few tries find one.
    fn evict(&self) {
        let shard = self.hand.fetch_add(1, Ordering::Relaxed) % SHARDS;
        let victim = {
            let shard = self.read(shard);
            let tokens = || shard.iter().map(|(_, token)| token);
            let mut sample = tokens().skip(fastrand::usize(..shard.len().max(1))).chain(tokens()).take(16);
            sample
                .find(|token| !token.recently_used.swap(false, Ordering::Relaxed))
                .or_else(|| tokens().next())
                .cloned()
        };
        if let Some(victim) = victim {
            self.remove(&victim.key);
        }
    }

    fn remove(&self, key: &Key) {
        let (hash, shard) = self.locate(key.borrowed());
        if let Ok(entry) = self.write(shard).find_entry(hash, |(_, token)| token.key == *key) {
            entry.remove();
            self.len.fetch_sub(1, Ordering::Relaxed);
        }
    }

    pub fn forget_all(&self) {
        let mut epochs = lock(&self.epochs);
        epochs.iter_mut().for_each(|epoch| *epoch = epoch.wrapping_add(1));
        for shard in 0..SHARDS {
            let old = std::mem::take(&mut *self.write(shard));
            self.len.fetch_sub(old.len(), Ordering::Relaxed);
        }
    }

    pub fn len(&self) -> usize {
        self.len.load(Ordering::Relaxed)
    }

    /// Frees the memory of tokens that lapsed.
    pub fn forget_expired(&self) {
        let now = Moment::now();
        for shard in 0..SHARDS {
            let (_epochs, mut shard) = (lock(&self.epochs), self.write(shard));
            let removed = shard.extract_if(|(_, token)| token.expires_at.has_passed(now)).count();
            self.len.fetch_sub(removed, Ordering::Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::Secret;
    use crate::config::AppIndex;
    use crate::model::{AccessToken, EmployerId, TokenSource};

    fn token(employer: usize, serial: i64) -> Arc<Token> {
        let (key, at) = (
            Key { app: AppIndex(0), user: None, employer: EmployerId::parse(&employer.to_string()) },
            Moment::now().plus_ms(600_000),
        );
        let token = AccessToken {
            serial,
            secret: Secret::new(employer.to_string()),
            watch_at: at,
            refresh_at: at,
            expires_at: at,
            replaced_at: None,
        };
        Token::new(key, &TokenSource::App(String::new()), &token).unwrap()
    }

    #[test]
    fn a_full_table_stays_bounded_keeps_busy_tokens_and_never_mixes_keys() {
        let (table, busy) =
            (Table::new(2000), (0..20).map(|employer| token(employer, 1)).collect::<Vec<_>>());
        busy.iter().for_each(|token| table.insert(token.clone()));
        for employer in 20..6000 {
            assert!(busy.iter().all(|token| table.valid(token.key(), Moment::now()).is_some()));
            table.insert(token(employer, 1));
        }
        table.insert(token(0, 2));
        let found: Vec<_> = (0..6000)
            .filter_map(|employer| Some((employer, table.valid(token(employer, 0).key(), Moment::now())?)))
            .collect();
        assert_eq!((found.len(), table.len(), found[0].1.serial), (2000, 2000, 2));
        assert!(found.iter().all(|(employer, token)| token.secret().expose() == employer.to_string()));
        table.forget_all();
        assert_eq!(table.len(), 0);
    }

    #[test]
    fn a_lookup_that_a_change_or_a_newer_token_overtook_is_not_cached() {
        let (table, key) = (Table::new(10), token(1, 1).key.clone());
        let publish = |epoch, serial| table.publish(&key, epoch, TokenNeed::Any, &mut Ok(token(1, serial)));
        let before = table.epoch(&key);
        table.forget(&key);
        assert!(!publish(before, 1) && table.len() == 0);
        assert!(publish(table.epoch(&key), 2) && publish(table.epoch(&key), 1));
        assert_eq!(table.valid(key.borrowed(), Moment::now()).unwrap().serial, 2);
    }
}
