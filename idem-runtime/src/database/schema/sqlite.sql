CREATE TABLE IF NOT EXISTS idem_steps (
    id          BLOB PRIMARY KEY NOT NULL,
    application BLOB NOT NULL,
    expires_at  INTEGER NOT NULL,
    sweep_at    INTEGER NOT NULL,
    result      BLOB NOT NULL
);
CREATE INDEX IF NOT EXISTS idem_steps_sweep_at ON idem_steps (application, sweep_at);
