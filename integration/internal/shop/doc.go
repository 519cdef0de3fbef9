// Package shop is what sqlc generates for pgx from the .sql files here.
package shop

import _ "embed" // for Schema

//go:generate go run github.com/sqlc-dev/sqlc/cmd/sqlc@v1.31.1 generate

// Schema creates the tables.
//
//go:embed schema.sql
var Schema string
