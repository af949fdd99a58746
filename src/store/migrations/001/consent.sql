CREATE TABLE broker_links (
    id TEXT PRIMARY KEY,
    delete_at BIGINT NOT NULL
);
CREATE INDEX broker_links_delete ON broker_links (delete_at);

CREATE TABLE broker_flows (
    id TEXT PRIMARY KEY,
    sealed BYTEA NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX broker_flows_expiry ON broker_flows (expires_at);
