//! The admin API, the dashboard, events and webhooks.
