-- One schema for SQLite and PostgreSQL. Times are Unix milliseconds by the database's clock, flags are
-- 0 or 1, and every BYTEA is encrypted. Names start with broker_ so that a database can be shared.

CREATE TABLE broker_meta (
    name TEXT PRIMARY KEY,
    value BIGINT NOT NULL,
    sealed BYTEA
);

-- Keys that may have encrypted a value, and when a process last said that it encrypts with each.
CREATE TABLE broker_keys (
    id TEXT PRIMARY KEY,
    seen_at BIGINT NOT NULL
);

CREATE TABLE broker_grants (
    id TEXT PRIMARY KEY,
    app TEXT NOT NULL,
    user_id TEXT, -- NULL while an import has not learnt the user
    email TEXT,
    email_verified BIGINT,
    scopes TEXT NOT NULL DEFAULT '',
    reference TEXT,
    all_employers BIGINT NOT NULL DEFAULT 0, -- enable employers that Indeed lists later
    employers_mark BIGINT NOT NULL DEFAULT 0, -- fingerprint of the list last seen
    state TEXT NOT NULL,
    refresh_token BYTEA NOT NULL,
    token_version BIGINT NOT NULL DEFAULT 0, -- rises whenever the refresh token changes
    created_at BIGINT NOT NULL,
    consented_at BIGINT NOT NULL,
    refreshed_at BIGINT, -- when Indeed last accepted or issued the refresh token
    due_at BIGINT NOT NULL, -- the next keep-alive or, for an unhealthy grant, recheck
    wanted_until BIGINT NOT NULL DEFAULT 0, -- a caller waits for the lease, so background work holds back
    refusals BIGINT NOT NULL DEFAULT 0,
    refused_credentials BIGINT, -- fingerprint of the client credentials at the last refusal
    cause TEXT, -- why consent is required
    unanswered TEXT, -- set while an exchange since the last success has no known result
    error TEXT,
    error_convid TEXT,
    error_at BIGINT,
    UNIQUE (app, user_id)
);
CREATE INDEX broker_grants_due ON broker_grants (app, due_at);
CREATE INDEX broker_grants_state ON broker_grants (state, app, refreshed_at);
CREATE INDEX broker_grants_reference ON broker_grants (reference);

CREATE TABLE broker_employers (
    grant_id TEXT NOT NULL REFERENCES broker_grants (id) ON DELETE CASCADE,
    employer_id TEXT NOT NULL,
    name TEXT NOT NULL,
    enabled BIGINT NOT NULL,
    PRIMARY KEY (grant_id, employer_id)
);
CREATE INDEX broker_employers_by_id ON broker_employers (employer_id, grant_id);

-- Slow digests of imported refresh tokens, so that a second import does not spend one again.
CREATE TABLE broker_imports (
    digest TEXT PRIMARY KEY,
    grant_id TEXT NOT NULL REFERENCES broker_grants (id) ON DELETE CASCADE,
    employers TEXT -- JSON list of the ids to enable; NULL for all
);
CREATE INDEX broker_imports_grant ON broker_imports (grant_id);

-- A source is a grant's id, or app:NAME for an app's own credentials. No employer is ''.
CREATE TABLE broker_access_tokens (
    source TEXT NOT NULL,
    employer_id TEXT NOT NULL,
    audience BIGINT NOT NULL, -- fingerprint of the client and origin that the token is for
    serial BIGINT NOT NULL,
    token BYTEA NOT NULL,
    watch_at BIGINT NOT NULL,
    refresh_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    replaced_at BIGINT, -- when a token in this place was last replaced because Indeed rejected it
    PRIMARY KEY (source, employer_id)
);
CREATE INDEX broker_access_tokens_expiry ON broker_access_tokens (expires_at);

CREATE TABLE broker_denials (
    source TEXT NOT NULL,
    employer_id TEXT NOT NULL,
    refusals BIGINT NOT NULL,
    retry_at BIGINT NOT NULL,
    error TEXT NOT NULL,
    PRIMARY KEY (source, employer_id)
);
CREATE INDEX broker_denials_retry ON broker_denials (retry_at);

-- A row is both the lease and the record that an exchange began.
CREATE TABLE broker_leases (
    name TEXT PRIMARY KEY,
    owner TEXT NOT NULL,
    started_at BIGINT NOT NULL,
    last_call BIGINT NOT NULL DEFAULT 0, -- it had expired, and another process gave its holder a last chance
    expires_at BIGINT NOT NULL
);

-- What replicas read to learn which cached tokens to drop.
CREATE TABLE broker_changes (
    seq BIGINT PRIMARY KEY,
    at BIGINT NOT NULL,
    body TEXT NOT NULL
);

INSERT INTO broker_meta (name, value) VALUES ('schema_version', 0), ('change_seq', 0);
