CREATE TABLE IF NOT EXISTS idem_steps (
    id          bytea PRIMARY KEY,
    application bytea NOT NULL,
    expires_at  bigint NOT NULL,
    sweep_at    bigint NOT NULL,
    result      bytea NOT NULL
);
CREATE INDEX IF NOT EXISTS idem_steps_sweep_at ON idem_steps (application, sweep_at);

-- Default privileges may have opened it to the roles of a web API. Grants that other logins inherit are kept.
DO $$ DECLARE other text; BEGIN
    FOR other IN
        SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM pg_class, aclexplode(relacl)
        WHERE oid = 'idem_steps'::regclass AND grantee <> relowner AND (
            grantee = 0
            OR grantee::regrole::text IN ('anon', 'anonymous', 'authenticated', 'web_anon')
            OR NOT EXISTS (SELECT FROM pg_roles r WHERE rolcanlogin AND NOT rolsuper AND pg_has_role(r.oid, grantee, 'USAGE')))
    LOOP
        EXECUTE 'REVOKE ALL ON idem_steps FROM ' || other;
    END LOOP;
END $$;
