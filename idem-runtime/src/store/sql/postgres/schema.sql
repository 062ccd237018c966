CREATE TABLE IF NOT EXISTS idem_records (
    id          text COLLATE "C" PRIMARY KEY,
    state       text NOT NULL,
    method      text,
    path        text,
    status      integer,
    attempt     bigint,
    created_at  timestamptz NOT NULL,
    updated_at  timestamptz NOT NULL,
    lease_until timestamptz,
    expires_at  timestamptz NOT NULL,
    revision    bytea NOT NULL,
    record      bytea NOT NULL
);
CREATE INDEX IF NOT EXISTS idem_records_expires_at ON idem_records (expires_at);
