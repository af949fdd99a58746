//! What operators read and change: history, search, employers and the webhook outbox.
