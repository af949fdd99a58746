//! Life cycle, deployment and monitoring.
