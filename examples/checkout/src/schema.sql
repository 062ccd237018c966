CREATE TABLE IF NOT EXISTS products (
    sku   TEXT PRIMARY KEY,
    name  TEXT NOT NULL,
    cents INTEGER NOT NULL,
    -- What is on the shelf: neither held nor sold.
    stock INTEGER NOT NULL
);
INSERT OR IGNORE INTO products VALUES
    ('mug', 'Enamel mug', 1400, 10000),
    ('tea', 'Smoked tea', 850, 10000),
    ('pot', 'Iron teapot', 4200, 10000);

CREATE TABLE IF NOT EXISTS holds (
    id           INTEGER PRIMARY KEY,
    customer     TEXT NOT NULL,
    purchase_key TEXT,
    state        TEXT NOT NULL DEFAULT 'held' CHECK (state IN ('held', 'sold', 'released'))
);
CREATE INDEX IF NOT EXISTS holds_by_customer ON holds (customer);

CREATE TABLE IF NOT EXISTS hold_lines (
    hold_id  INTEGER NOT NULL REFERENCES holds,
    sku      TEXT NOT NULL REFERENCES products,
    quantity INTEGER NOT NULL,
    PRIMARY KEY (hold_id, sku)
);

CREATE TABLE IF NOT EXISTS orders (
    id       INTEGER PRIMARY KEY,
    customer TEXT NOT NULL,
    -- One order for one charge, whatever becomes of the keys.
    charge   TEXT NOT NULL UNIQUE,
    cents    INTEGER NOT NULL,
    refunded INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX IF NOT EXISTS orders_by_customer ON orders (customer);

CREATE TABLE IF NOT EXISTS order_lines (
    order_id INTEGER NOT NULL REFERENCES orders,
    sku      TEXT NOT NULL REFERENCES products,
    quantity INTEGER NOT NULL,
    PRIMARY KEY (order_id, sku)
);

-- The simulated mail server's own table.
CREATE TABLE IF NOT EXISTS mails (
    key        TEXT PRIMARY KEY,
    order_id   INTEGER NOT NULL,
    down_until REAL NOT NULL,
    is_sent    INTEGER NOT NULL
);
