-- `intent` and `answer` are JSON.
CREATE TABLE IF NOT EXISTS gateway_intents (
    id       TEXT PRIMARY KEY,
    customer TEXT NOT NULL,
    intent   TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS gateway_intents_by_customer ON gateway_intents (customer);

CREATE TABLE IF NOT EXISTS gateway_keys (
    key          TEXT PRIMARY KEY,
    request      TEXT,
    answer       TEXT NOT NULL,
    first_used   REAL NOT NULL DEFAULT (unixepoch('subsec')),
    in_use_until REAL NOT NULL DEFAULT 0
);

-- The money: one row for each intent that has succeeded.
CREATE TABLE IF NOT EXISTS gateway_ledger (
    id         TEXT PRIMARY KEY,
    key        TEXT NOT NULL UNIQUE,
    customer   TEXT NOT NULL,
    cents      INTEGER NOT NULL,
    refund_key TEXT
);

-- A charge from before the gateway had intents becomes one that has succeeded, and its key answers with that.
CREATE TEMP TABLE adopted AS
    SELECT id, key, customer, json_object(
        'id', id, 'customer', customer, 'cents', cents, 'status', 'succeeded',
        'is_refunded', json(iif(refund_key IS NULL, 'false', 'true')), 'metadata', json_object('key', key)
    ) AS intent
    FROM gateway_ledger WHERE id NOT IN (SELECT id FROM gateway_intents);
INSERT OR IGNORE INTO gateway_keys (key, answer) SELECT key, json_object('Ok', json(intent)) FROM adopted;
INSERT OR IGNORE INTO gateway_intents SELECT id, customer, intent FROM adopted;
DROP TABLE adopted;
