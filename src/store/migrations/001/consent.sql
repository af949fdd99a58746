-- A link's id, a state and a cookie are stored as digests, so a reader of the database can use none of them.
CREATE TABLE broker_links (
    id TEXT PRIMARY KEY,
    app TEXT NOT NULL,
    picker TEXT NOT NULL,
    scopes TEXT NOT NULL,
    reference TEXT,
    return_to TEXT,
    state TEXT NOT NULL, -- never 'expired', which follows from the times
    outcome TEXT, -- JSON. Once set, it binds the link to that user
    error TEXT, -- why the last sign-in failed
    expires_at BIGINT NOT NULL,
    busy_until BIGINT NOT NULL DEFAULT 0, -- a code is being exchanged, so the link may yet complete
    delete_at BIGINT NOT NULL
);
CREATE INDEX broker_links_delete ON broker_links (delete_at);

-- One opening of a link in one browser.
CREATE TABLE broker_flows (
    id TEXT PRIMARY KEY,
    link_id TEXT NOT NULL,
    browser TEXT NOT NULL,
    stage TEXT NOT NULL,
    staged_at BIGINT NOT NULL,
    sealed BYTEA NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX broker_flows_expiry ON broker_flows (expires_at);
CREATE INDEX broker_flows_link ON broker_flows (link_id, stage, staged_at);
