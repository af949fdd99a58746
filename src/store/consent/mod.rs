//! Consent links, and the sign-ins that are under way for them.
