-- name: Add :one
INSERT INTO items (name, price) VALUES ($1, $2) RETURNING *;

-- name: List :many
SELECT * FROM items ORDER BY name;
