CREATE TABLE IF NOT EXISTS products (
    sku   TEXT PRIMARY KEY,
    name  TEXT NOT NULL,
    cents INTEGER NOT NULL,
    -- Below zero is a back-order: two customers paid for the last one at the same moment.
    stock INTEGER NOT NULL
);
INSERT OR IGNORE INTO products VALUES
    ('mug', 'Enamel mug', 1400, 10000),
    ('tea', 'Smoked tea', 850, 10000),
    ('pot', 'Iron teapot', 4200, 10000);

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

-- What a mailer would send. Written with the order, it is neither lost nor doubled.
CREATE TABLE IF NOT EXISTS outbox (
    order_id INTEGER NOT NULL REFERENCES orders,
    event    TEXT NOT NULL,
    PRIMARY KEY (order_id, event)
);
