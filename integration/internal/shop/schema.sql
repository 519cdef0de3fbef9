CREATE TABLE items (
    id    bigserial PRIMARY KEY,
    name  text NOT NULL UNIQUE,
    price integer NOT NULL
);
