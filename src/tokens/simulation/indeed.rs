//! Indeed's token endpoint, and the gateway in front of it.

pub const TOKEN_LIFETIME_MS: i64 = 240_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rotation {
    Off,
    KeepOld,
    ExpireOld,
    RevokeOnReuse,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gateway {
    Works,
    Slow(i64),
    /// 504, after Indeed has acted.
    TimesOut {
        spares_probes: bool,
    },
    /// Indeed acts, and no response comes.
    Drops,
    Throttles,
    /// A firewall's 403, before Indeed acts.
    Blocks,
}

#[derive(Clone, Debug)]
pub enum Response {
    /// The access token says what it is for, and until when.
    Issued {
        access_token: String,
        refresh_token: Option<u64>,
    },
    InvalidGrant,
    Throttled,
    Transient {
        unanswered: bool,
    },
}

#[derive(Clone, Default)]
pub struct Grant {
    /// Refresh tokens are numbered from zero.
    pub newest: u64,
    pub is_revoked: bool,
    /// The process to which the newest was sent, unless the gateway lost it.
    pub recipient: Option<u64>,
}

pub fn access_token(grant: usize, employer: &str, expires_at: i64) -> String {
    format!("{grant}/{employer}/{expires_at}")
}

impl Grant {
    /// Returns the new refresh token, if there is one.
    pub fn refresh(&mut self, rotation: Rotation, token: u64) -> Result<Option<u64>, ()> {
        let is_spent = token != self.newest;
        self.is_revoked |= is_spent && rotation == Rotation::RevokeOnReuse;
        if self.is_revoked || (is_spent && rotation == Rotation::ExpireOld) {
            return Err(());
        }
        self.newest += u64::from(rotation != Rotation::Off);
        Ok((rotation != Rotation::Off).then_some(self.newest))
    }
}
