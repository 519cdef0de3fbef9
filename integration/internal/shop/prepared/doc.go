// Package prepared is what sqlc generates for database/sql, with prepared queries.
package prepared
