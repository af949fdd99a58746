//! The proxy's fidelity and guards.
