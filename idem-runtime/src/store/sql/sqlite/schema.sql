CREATE TABLE IF NOT EXISTS idem_records (
    id          TEXT PRIMARY KEY NOT NULL,
    state       TEXT NOT NULL,
    method      TEXT,
    path        TEXT,
    status      INTEGER,
    attempt     INTEGER,
    created_at  INTEGER NOT NULL,
    updated_at  INTEGER NOT NULL,
    lease_until INTEGER,
    expires_at  INTEGER NOT NULL,
    revision    BLOB NOT NULL,
    record      BLOB NOT NULL
);
CREATE INDEX IF NOT EXISTS idem_records_expires_at ON idem_records (expires_at);
