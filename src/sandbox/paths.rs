//! The paths of the OAuth endpoints, which several of them name.

pub(super) const AUTHORIZE: &str = "/oauth/v2/authorize";
pub(super) const TOKEN: &str = "/oauth/v2/tokens";
pub(super) const USERINFO: &str = "/v2/api/userinfo";
pub(super) const APPINFO: &str = "/v2/api/appinfo";
pub(super) const KEYS: &str = "/.well-known/keys";
