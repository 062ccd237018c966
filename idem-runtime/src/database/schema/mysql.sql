CREATE TABLE IF NOT EXISTS idem_steps (
    id          BINARY(32) PRIMARY KEY,
    application BINARY(16) NOT NULL,
    expires_at  BIGINT NOT NULL,
    sweep_at    BIGINT NOT NULL,
    result      LONGBLOB NOT NULL,
    INDEX idem_steps_sweep_at (application, sweep_at)
) ENGINE = InnoDB;
