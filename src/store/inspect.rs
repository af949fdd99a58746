//! Looks at a store without creating, migrating or changing it.
