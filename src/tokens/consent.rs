//! Redeems an authorization code, and saves the grant that it brings.
