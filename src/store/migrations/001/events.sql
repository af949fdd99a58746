-- A grant's history. It outlives the grant.
CREATE TABLE broker_events (
    grant_id TEXT NOT NULL,
    seq BIGINT NOT NULL,
    at BIGINT NOT NULL,
    kind TEXT NOT NULL,
    detail TEXT NOT NULL,
    PRIMARY KEY (grant_id, seq)
);
CREATE INDEX broker_events_kind ON broker_events (kind, at);

-- Webhook messages that are not yet delivered.
CREATE TABLE broker_outbox (
    id TEXT PRIMARY KEY,
    body TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    attempts BIGINT NOT NULL DEFAULT 0,
    due_at BIGINT NOT NULL
);
CREATE INDEX broker_outbox_due ON broker_outbox (due_at);
CREATE INDEX broker_outbox_age ON broker_outbox (created_at, id);
