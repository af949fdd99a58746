//! The token rules.
