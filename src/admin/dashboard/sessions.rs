//! Sign-in links and the sessions that they open. Both live in this process's memory.
//!
//! A browser sends a host's cookies to all of its ports, and the dashboard is usually at `localhost`. So a
//! session has two secrets: a key in its pages' paths, and a cookie that is sent only to those paths.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::base::{Moment, Secret, lock, random_text};
use crate::config::LiveSecret;

const LINK_LIFETIME: Duration = Duration::from_secs(10 * 60);
pub const SESSION_LIFETIME: Duration = Duration::from_secs(8 * 3600);
/// Of links, and of sessions. The oldest makes room.
const MOST: usize = 100;

pub struct Sessions {
    admin_token: Arc<LiveSecret>,
    links: Mutex<Passes<()>>,
    open: Mutex<Passes<Arc<Session>>>,
}

pub struct Session {
    pub key: Secret,
    pub cookie: Secret,
    /// Every form sends it back.
    pub csrf: Secret,
}

struct Pass<T> {
    secret: Secret,
    expires_at: Moment,
    /// The pass is good only while this admin token is.
    issued_under: Arc<Secret>,
    value: T,
}

struct Passes<T>(VecDeque<Pass<T>>);

impl<T> Passes<T> {
    fn add(&mut self, pass: Pass<T>) {
        if self.0.len() == MOST {
            self.0.pop_front();
        }
        self.0.push_back(pass);
    }

    fn position(&mut self, offered: &str, admin_token: &Secret) -> Option<usize> {
        let now = Moment::now();
        self.0.retain(|pass| !pass.expires_at.has_passed(now) && *pass.issued_under == *admin_token);
        self.0.iter().position(|pass| pass.secret.matches(offered.as_bytes()))
    }

    fn take(&mut self, offered: &str, admin_token: &Secret) -> Option<Pass<T>> {
        self.position(offered, admin_token).and_then(|index| self.0.remove(index))
    }
}

impl Sessions {
    pub fn new(admin_token: Arc<LiveSecret>) -> Arc<Self> {
        let (links, open) = (Passes(VecDeque::new()).into(), Passes(VecDeque::new()).into());
        Arc::new(Self { admin_token, links, open })
    }

    /// A code that [`Self::redeem`] takes once, and when it expires.
    pub fn issue_link(&self) -> (Secret, Moment) {
        let (code, expires_at) = (Secret::new(random_text()), Moment::now().plus(LINK_LIFETIME));
        let issued_under = self.admin_token.get();
        lock(&self.links).add(Pass { secret: code.clone(), expires_at, issued_under, value: () });
        (code, expires_at)
    }

    pub fn redeem(&self, code: &str) -> Option<Arc<Session>> {
        let link = lock(&self.links).take(code, &self.admin_token.get())?;
        Some(self.open(link.issued_under))
    }

    /// A session for someone who showed that admin token, or a link made with it.
    pub fn open(&self, issued_under: Arc<Secret>) -> Arc<Session> {
        let [key, cookie, csrf] = std::array::from_fn(|_| Secret::new(random_text()));
        let session = Arc::new(Session { key, cookie, csrf });
        lock(&self.open).add(Pass {
            secret: session.key.clone(),
            expires_at: Moment::now().plus(SESSION_LIFETIME),
            issued_under,
            value: session.clone(),
        });
        session
    }

    /// The session with that key, if one of `cookies` is its own.
    pub fn find<'a>(&self, key: &str, mut cookies: impl Iterator<Item = &'a [u8]>) -> Option<Arc<Session>> {
        let mut open = lock(&self.open);
        let index = open.position(key, &self.admin_token.get())?;
        let session = &open.0[index].value;
        cookies.any(|cookie| session.cookie.matches(cookie)).then(|| session.clone())
    }

    pub fn end(&self, session: &Session) {
        lock(&self.open).take(session.key.expose(), &self.admin_token.get());
    }
}
