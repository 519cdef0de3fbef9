-- name: Add :one
INSERT INTO items (name, price) VALUES ($1, $2) RETURNING *;

-- name: List :many
SELECT * FROM items ORDER BY name;

-- name: Load :copyfrom
INSERT INTO items (name, price) VALUES ($1, $2);

-- name: Reprice :batchone
UPDATE items SET price = $2 WHERE name = $1 RETURNING price;
