ALTER TABLE notes ADD words integer;

-- A job may be stored by one release and taken by another, so it names its note and holds nothing else.
CREATE TABLE jobs (
    note bigint PRIMARY KEY REFERENCES notes ON DELETE CASCADE,
    due timestamptz NOT NULL DEFAULT now(),
    attempts integer NOT NULL DEFAULT 0
);
CREATE INDEX ON jobs (due);

CREATE TABLE cleanings (due timestamptz NOT NULL, term bigint NOT NULL, deleted bigint NOT NULL);
